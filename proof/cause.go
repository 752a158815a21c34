package proof

// Cause says why a signature did not pass or proves nothing, in a word that is the same in every protocol.
type Cause string

// The causes. The first five are the keys of failure_details in a UASI report.
const (
	CauseSignatureInvalid Cause = "signature_invalid"
	CauseBodyHashMismatch Cause = "body_hash_mismatch"
	CauseExpired          Cause = "expired" // the signature is too old
	CauseContextMismatch  Cause = "context_mismatch"
	CauseReplayDetected   Cause = "replay_detected"

	CauseUnsigned      Cause = "unsigned"
	CauseMalformed     Cause = "malformed"
	CauseNotYetValid   Cause = "not_yet_valid"
	CauseUnknownVendor Cause = "unknown_vendor"
	CauseNoPolicy      Cause = "no_policy"
	CauseNoKey         Cause = "no_key" // also a key that was revoked by deleting its record
	CauseKeyRevoked    Cause = "key_revoked"
	CauseKeyExpired    Cause = "key_expired"
	CauseRecordInvalid Cause = "record_invalid"
	// CauseRecordMismatch is a request that differs from the record in its algorithm, key, address, URL, MAC or intent.
	CauseRecordMismatch Cause = "record_mismatch"
	CauseNotAligned     Cause = "not_aligned"
	CauseTrustTooLow    Cause = "trust_too_low"
	CauseBodyUnseen     Cause = "body_unseen"
	CauseDNSFailure     Cause = "dns_failure"
	CauseDNSSECBogus    Cause = "dnssec_bogus"
	// CauseReceiverFailure is a fault of the receiver's replay cache, or of another of its own parts.
	CauseReceiverFailure Cause = "receiver_failure"
)

// Trust is how a key was found (UASI -01 §5.1).
type Trust string

// The tiers, from the weakest to the strongest.
const (
	DNSUnsigned    Trust = "dns-unsigned"
	HTTPSVerified  Trust = "https-verified"
	DNSSECVerified Trust = "dnssec-verified"
)

// RegistrySigned is the tier of a SAIP key that a listed registry gave, where DNS had none.
const RegistrySigned Trust = "registry-signed"
