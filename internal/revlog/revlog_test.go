package revlog

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	key   = must(NewKey("re.example.com", make([]byte, 32)))
	epoch = time.Date(2027, 1, 31, 14, 2, 11, 0, time.UTC)
)

// The judge is package tlog with every hash at hand. The sizes lie around the ends of tiles of two levels.
func TestAnEdgeGivesTheRootsAndTilesOfTheWholeTree(t *testing.T) {
	var all []tlog.Hash
	judge := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, index := range indexes {
			hashes = append(hashes, all[index])
		}
		return hashes, nil
	})
	tiles := map[[2]int64][]byte{}
	put := func(level int, n int64, data []byte) error {
		tiles[[2]int64{int64(level), n}] = slices.Clone(data)
		return nil
	}
	read := TileReader(func(level int, n int64) ([]byte, error) { return tiles[[2]int64{int64(level), n}], nil })
	edge := &Edge{}
	for _, size := range []int64{0, 1, 2, 255, 256, 257, 512, 700, 65535, 65536, 65537, 65800} {
		for edge = must(ReadEdge(edge.Size(), read)); edge.Size() < size; {
			line := fmt.Appendf(nil, "entry %d\n", edge.Size())
			all = append(all, must(tlog.StoredHashes(edge.Size(), line, judge))...)
			must(0, edge.Append(line, put))
		}
		must(0, edge.Unfinished(put))
		want := tlog.Tree{N: size, Hash: must(tlog.TreeHash(size, judge))}
		if must(edge.Tree()) != want || must(tlog.TreeHash(size, read.Hashes())) != want.Hash {
			t.Fatalf("the root of %d entries is wrong", size)
		}
	}
	for _, tile := range tlog.NewTiles(Height, 0, edge.Size()) {
		if !bytes.Equal(must(read(tile.L, tile.N)), must(tlog.ReadTileData(tile, judge))) {
			t.Fatalf("%s is wrong", tile.Path())
		}
	}
}

func TestANoteOfOneKindNeverPassesForAnother(t *testing.T) {
	checkpoint := Checkpoint{tlog.Tree{N: 18, Hash: tlog.Hash{1}}, epoch.Add(250 * time.Millisecond), epoch}
	answer := Answer{"bot._saip.example.com", epoch, []string{"v=saip1; aloi-ua=\"é\n\xff", "v=saip1"}}
	signed, answered := must(checkpoint.Sign(key)), must(answer.Sign(key))
	if must(OpenCheckpoint(signed, key.Verifier)) != checkpoint || !reflect.DeepEqual(must(OpenAnswer(answered, key.Verifier)), answer) {
		t.Error("a note does not come back as it was")
	}
	for want, bad := range map[string][]byte{
		"another kind":      answered,
		"wrong signature":   bytes.Replace(signed, []byte("\n18\n"), []byte("\n19\n"), 1),
		"another key":       must(checkpoint.Sign(must(NewKey("re.example.com", bytes.Repeat([]byte{1}, 32))))),
		"not a signed note": []byte("<html>"),
		"lacks":             must(note.Sign(&note.Note{Text: "re.example.com\n18\n" + checkpoint.Hash.String() + "\nlater line\n"}, key)),
	} {
		if _, err := OpenCheckpoint(bad, key.Verifier); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if _, err := OpenAnswer(signed, key.Verifier); err == nil {
		t.Error("a checkpoint passed for an answer")
	}
}

func FuzzEntry(f *testing.F) {
	f.Add(Entry{"bot._saip.example.com", Revoked, Fingerprint{1}, epoch}.Line())
	f.Add([]byte("a keyless 2027-01-31T14:02:11Z more\n"))
	f.Fuzz(func(t *testing.T, line []byte) {
		entry, err := ParseEntry(line)
		if err != nil || entry.At.UTC().Year() > 9999 || entry.At.UTC().Year() < 0 {
			return
		}
		if again, err := ParseEntry(entry.Line()); err != nil || !bytes.Equal(again.Line(), entry.Line()) {
			t.Errorf("%q came back as %+v: %v", line, again, err)
		}
		if found, ok := KeyIn(line); ok != (entry.Kind == Revoked) || ok && found != entry.Key {
			t.Errorf("the two readers differ on %q", line)
		}
	})
}

// The text is signed, or no input would get past the signature.
func FuzzNotes(f *testing.F) {
	f.Add("re.example.com\n18\n" + tlog.Hash{}.String() + "\ntime 2027-01-31T14:02:11.250Z\nrestarted x\n")
	f.Add("saip key 1\nbot._saip.example.com\n2027-01-31T14:02:11Z\n\"v=saip1\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := OpenCheckpoint([]byte(text), key.Verifier); err == nil {
			t.Fatal("a checkpoint that nobody signed was taken")
		}
		signed, _ := note.Sign(&note.Note{Text: text}, key)
		checkpoint, checkpointErr := OpenCheckpoint(signed, key.Verifier)
		answer, answerErr := OpenAnswer(signed, key.Verifier)
		if checkpointErr == nil && (answerErr == nil || checkpoint.N < 0 || checkpoint.Time.IsZero()) || answerErr == nil && len(answer.Values) == 0 {
			t.Errorf("%q gave %+v and %+v", text, checkpoint, answer)
		}
	})
}

func FuzzViolation(f *testing.F) {
	f.Add(must(json.Marshal(Violation{"a.b.c", "ua-mismatch", "x", "y", 1, "c._saip.example.com", "g._uasi.example.org", []byte{1}})))
	f.Fuzz(func(t *testing.T, body []byte) {
		v, err := ParseViolation(body)
		if err != nil {
			return
		}
		if again, err := ParseViolation(must(json.Marshal(v))); err != nil || !bytes.Equal(again.Hash("a"), v.Hash("a")) {
			t.Errorf("%q is stored as another report: %v", body, err)
		}
		shifted := v
		if shifted.Declared, shifted.Attempted = v.Declared+v.Attempted, ""; v.Attempted != "" && bytes.Equal(shifted.Hash("a"), v.Hash("a")) {
			t.Error("two reports have one hash")
		}
	})
}
