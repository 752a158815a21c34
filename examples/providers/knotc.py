#!/usr/bin/env python3
"""A program for keyzone's `exec` provider, which edits a zone of Knot DNS through knotc.

    provider: {type: exec, run: [./knotc.py, --socket, /run/knot/knot.sock]}

Its arguments are passed on to knotc. For another host, rewrite list_records and write.
"""
import json
import re
import subprocess
import sys


class Failure(Exception):
    """kind is conflict, rejected, temporary or permanent."""

    def __init__(self, kind, message):
        super().__init__(message)
        self.kind = kind


def knotc(*args, kind="temporary"):
    done = subprocess.run(["knotc", *sys.argv[1:], "--", *args], capture_output=True, text=True)
    said = (done.stdout + done.stderr).strip()
    if done.returncode != 0 and "no such node" not in said:
        raise Failure("permanent" if "no such zone" in said else kind, said)
    return done.stdout


def read(command, zone, *owner):
    # knotc prints: [example.com.] www.example.com. 300 TXT "some text"
    lines = re.findall(r"^\[\S+\] (\S+) (\d+) (\S+) (.*)$", knotc(command, zone, *owner), re.MULTILINE)
    return [{"name": name, "ttl": int(ttl), "type": rrtype, "data": data} for name, ttl, rrtype, data in lines]


def list_records(zone, names):
    # The names are only a hint: a reply may always hold the whole zone.
    if names and len(names) <= 5:
        return [record for name in names for record in read("zone-read", zone, name + ".")]
    return read("zone-read", zone)


def write(zone, changes):
    knotc("zone-begin", zone)
    try:
        for change in changes:
            owner, rrtype = change["name"] + ".", change["type"]
            # Only single values are removed and added, so those of other writers stay.
            for record in change["remove"]:
                knotc("zone-unset", zone, owner, rrtype, record["data"], kind="conflict")
            for record in change["add"]:
                knotc("zone-set", zone, owner, str(record["ttl"]), rrtype, record["data"], kind="rejected")
        knotc("zone-commit", zone, kind="rejected")
    except Failure:
        knotc("zone-abort", zone)
        raise


def answer(request):
    if request["version"] != 1:
        raise Failure("permanent", "this program speaks version 1")
    if request["action"] == "list":
        return {"records": list_records(request["zone"], request.get("names"))}
    if request["action"] == "write":
        write(request["zone"], request["changes"])
        return {}
    raise Failure("permanent", "unknown action " + request["action"])


if __name__ == "__main__":
    try:
        json.dump(answer(json.load(sys.stdin)), sys.stdout)
    except Failure as failure:
        json.dump({"error": str(failure), "kind": failure.kind}, sys.stdout)
        sys.exit(1)
