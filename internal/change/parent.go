package change

import (
	"slices"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// assumedDSTTL is waited out for a DS that was gone before keyzone ever saw it. Most registries use a day or less.
const assumedDSTTL = 86400

// ParentDS is a zone's DS set on each of its parent's servers, or why not all gave it.
type ParentDS struct {
	Sets []zone.RRset
	// Answered holds the sets of those that gave one, also where Err is set.
	Answered []zone.RRset
	// Configured is true if keyzone itself publishes the delegation.
	Configured bool
	Err        error
}

// Held reports whether any of the servers has a DS.
func (p *ParentDS) Held() bool {
	return slices.ContainsFunc(p.Sets, func(set zone.RRset) bool { return len(set.Data) > 0 })
}

func (z *Zone) noteParent(look *ParentDS) {
	z.NoteComparison(look)
	parent := &z.Parent
	parent.Checked, parent.Problem = z.ch.Now, ""
	if look.Err != nil {
		parent.Problem = look.Err.Error()
		return
	}
	for _, set := range look.Sets {
		parent.DSTTL = max(parent.DSTTL, set.TTL)
	}
	if parent.HasDS = look.Held(); parent.HasDS {
		parent.GoneSince = time.Time{}
		return
	}
	if parent.GoneSince.IsZero() {
		parent.GoneSince = z.ch.Now
	}
	if parent.DSTTL == 0 && !look.Configured {
		parent.DSTTL = assumedDSTTL
	}
}
