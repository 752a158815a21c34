// Signs and verifies Web Bot Auth with two libraries that share no code with keyzone.
// Usage: node bot-judge.cjs sign|verify|directory string|dictionary < job.json
const crypto = require("node:crypto");
const fs = require("node:fs");
const botAuth = require("web-bot-auth");
const { signerFromJWK, verifierFromJWK } = require("web-bot-auth/crypto");
const { httpbis, createSigner, createVerifier } = require("http-message-signatures");

const job = JSON.parse(fs.readFileSync(0, "utf8"));
const keys = job.directory ? JSON.parse(job.directory).keys : [];
const request = { method: "GET", url: job.url, headers: job.headers || {} };

async function thumbprint(jwk) {
  return botAuth.jwkToKeyID(jwk, botAuth.helpers.WEBCRYPTO_SHA256, botAuth.helpers.BASE64URL_DECODE);
}

async function find(keyid) {
  for (const jwk of keys) {
    if ((await thumbprint(jwk)) === keyid) return jwk;
  }
  throw new Error("the directory lacks the key");
}

const keyLookup = async ({ keyid }) => ({ verify: createVerifier(crypto.createPublicKey({ key: await find(keyid), format: "jwk" }), "ed25519") });

async function sign(form) {
  const key = crypto.createPrivateKey(job.pem);
  const jwk = key.export({ format: "jwk" });
  const times = { created: new Date(), expires: new Date(Date.now() + 60000) };
  if (form === "string") {
    const headers = { "Signature-Agent": `"${job.agent}"` };
    return { ...headers, ...(await botAuth.signatureHeaders(new Request(job.url, { headers }), await signerFromJWK(jwk), times)) };
  }
  request.headers["Signature-Agent"] = `other="${job.agent}"`;
  const signed = await httpbis.signMessage({
    key: createSigner(key, "ed25519", await thumbprint(jwk)), fields: ["@target-uri", '"signature-agent";key="other"'],
    params: ["created", "expires", "keyid", "nonce", "tag"], paramValues: { ...times, nonce: crypto.randomUUID(), tag: "web-bot-auth" },
  }, request);
  return signed.headers;
}

async function verify(form) {
  if (form === "dictionary") return httpbis.verifyMessage({ keyLookup }, request);
  await botAuth.verify(new Request(job.url, { headers: job.headers }), async (data, signature, params) =>
    (await verifierFromJWK(await find(params.keyid)))(data, signature, params));
  return true;
}

// directory gives the number of keys that have signed the response.
async function directory() {
  const digest = `sha-256=:${crypto.createHash("sha256").update(job.directory).digest("base64")}:`;
  let signed = 0;
  for (const jwk of job.headers["Content-Digest"] === digest ? keys : []) {
    const id = await thumbprint(jwk);
    // The library judges a message by its last signature, so each is shown alone.
    const alone = (name) => job.headers[name].split(", ")[job.headers["Signature-Input"].split(", ").findIndex((input) => input.includes(id))];
    const headers = { ...job.headers, Signature: alone("Signature"), "Signature-Input": alone("Signature-Input") };
    if (headers.Signature?.length && headers["Signature-Input"].includes('tag="http-message-signatures-directory"') &&
      (await httpbis.verifyMessage({ keyLookup, requiredFields: ["content-digest"] }, { status: 200, headers }, { ...request, headers: {} }))) signed++;
  }
  return signed;
}

({ sign, verify, directory })[process.argv[2]](process.argv[3]).then(
  (result) => console.log(JSON.stringify(result)),
  (error) => console.log(JSON.stringify(String(error))),
);
