package namespace

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/size"
)

// Quota returns the limits and the use of the folder at p, and how much more
// space is claimed in it by files that have yet to take their names.
func Quota(v *journal.View, who auth.Identity, p string) (t *record.Tally, claims int64, err error) {
	dir, err := OpenFolder(v, who, p)
	if err != nil {
		return nil, 0, err
	}
	if t = new(record.Tally); !v.Get(record.Tallies.Num(dir.Id), t) {
		// Without a quota to explain, who learns no more than a walk would tell.
		err = walk(v, who, p, dir, func(_ string, e Entry) error {
			t.Names, t.Space = t.Names+1, t.Space+Space(e.Inode)
			return nil
		})
	}
	return t, claimed(v, p), err
}

// SetQuota limits the tree at p. It leaves alone a limit that is nil, and lifts
// one that is 0. A tree that is over a limit stays, but cannot grow.
func SetQuota(tx *journal.Tx, who auth.Identity, p string, names, space *int64) error {
	if !who.Admin {
		return deny("only an admin may set a quota")
	}
	if names != nil && *names < 0 || space != nil && *space < 0 {
		return fault.Newf(fs.ErrInvalid, "a quota cannot be negative")
	}
	dir, err := OpenFolder(tx.View, who, p)
	if err != nil {
		return err
	}
	t := tallyOf(tx, dir)
	if names != nil {
		t.MaxNames = *names
	}
	if space != nil {
		t.MaxSpace = *space
	}
	tx.Put(record.Tallies.Num(dir.Id), t)
	return nil
}

func tallyOf(tx *journal.Tx, dir Entry) *record.Tally {
	count(tx, dir)
	t := new(record.Tally)
	tx.Get(record.Tallies.Num(dir.Id), t)
	return t
}

func limited(t *record.Tally) bool { return t.MaxNames > 0 || t.MaxSpace > 0 }

// inheritQuota gives dir the quota, if any, of the folder that it is to replace.
// Otherwise a job that overwrites its output would lift the quota on that.
func inheritQuota(tx *journal.Tx, dir Entry, at place) error {
	old := new(record.Tally)
	if !tx.Get(record.Tallies.Num(at.found.Id), old) || !limited(old) {
		return nil
	}
	t := tallyOf(tx, dir)
	t.MaxNames, t.MaxSpace = old.MaxNames, old.MaxSpace
	tx.Put(record.Tallies.Num(dir.Id), t)
	return checkGain(tx.View, at.found.Id, old, usageOf(t).minus(usageOf(old)))
}

// Resize is Save for a file whose Space may have changed. It fails if that
// would exceed a quota.
func (e Entry) Resize(tx *journal.Tx) error {
	if tallied(tx.View, e.Parent) {
		old := child(tx.View, e.Parent, e.Name)
		if err := old.CheckResize(tx.View, e.Inode); err != nil {
			return err
		}
		charge(tx, e.Parent, usage{space: Space(e.Inode) - Space(old.Inode)})
	}
	e.Save(tx)
	return nil
}

// CheckResize reports the quota that e would exceed by becoming like to, if any.
func (e Entry) CheckResize(v *journal.View, to *record.Inode) error {
	for id, t := range tallies(v, e.Parent) {
		if err := checkGain(v, id, t, usage{space: Space(to) - Space(e.Inode)}); err != nil {
			return err
		}
	}
	return nil
}

// admit checks the quotas above a place for something that holds u and comes
// from the folder from. What it replaces is set against it.
func admit(v *journal.View, at place, u usage, from uint64) error {
	var sources []uint64
	for id := range tallies(v, from) {
		sources = append(sources, id)
	}
	for id, t := range tallies(v, at.folder().Id) {
		if !limited(t) {
			continue
		}
		gain := usage{names: int64(len(at.missing) - 1)}
		if len(at.missing) == 0 {
			gain = usage{}.minus(measure(v, at.found, nil))
		}
		if !slices.Contains(sources, id) {
			gain = gain.plus(u)
		}
		if err := checkGain(v, id, t, gain); err != nil {
			return err
		}
	}
	return nil
}

// checkGain checks one folder's quota. Only growth is ever refused.
func checkGain(v *journal.View, dir uint64, t *record.Tally, gain usage) error {
	const advice = "remove something, or have an admin raise it with `fallow fs quota set`"
	if t.MaxNames > 0 && gain.names > 0 && t.Names+gain.names > t.MaxNames {
		return fault.Newf(fault.ErrNameQuota, "the quota of %s is exceeded: it allows %d names, has %d, and this needs %d more; %s",
			folderPath(v, dir), t.MaxNames, t.Names, gain.names, advice)
	}
	if t.MaxSpace == 0 || gain.space <= 0 {
		return nil
	}
	p := folderPath(v, dir)
	claims := claimed(v, p)
	if t.Space+claims+gain.space <= t.MaxSpace {
		return nil
	}
	use := size.Format(t.Space)
	if claims > 0 {
		use += fmt.Sprintf(" and %s being written", size.Format(claims))
	}
	return fault.Newf(fault.ErrSpaceQuota, "the quota of %s is exceeded: it allows %s of space with copies and parity, has %s, and this needs %s more; %s",
		p, size.Format(t.MaxSpace), use, size.Format(gain.space), advice)
}

func folderPath(v *journal.View, dir uint64) string {
	if _, p, err := Find(v, dir); err == nil {
		return p
	}
	return "/" // which Find does not know
}

// Claim counts a file from Create, as it now is, towards the quotas above the
// path p that it is meant for, until Publish or Unclaim. A claim is kept by
// path, since the folders on the way may yet be made, moved or removed.
func Claim(tx *journal.Tx, e Entry, p string) error {
	Unclaim(tx, e.Id, p)
	at, err := resolve(tx.View, auth.Admin, p)
	if err != nil {
		return err
	}
	if !tallied(tx.View, at.folder().Id) {
		return nil
	}
	u := measure(tx.View, e, nil)
	if err := admit(tx.View, at, u, unnamedID); err != nil {
		return err
	}
	if len(at.missing) == 0 {
		u = u.minus(measure(tx.View, at.found, nil))
	}
	if u.space > 0 {
		tx.Put(record.Claims.Str(p).Num(e.Id), &record.Number{Value: uint64(u.space)})
	}
	return nil
}

// Unclaim undoes Claim.
func Unclaim(tx *journal.Tx, file uint64, p string) {
	// Most files never claim, and needless tombstones would slow claimed.
	if key := record.Claims.Str(p).Num(file); tx.Has(key) {
		tx.Delete(key)
	}
}

func claimed(v *journal.View, dir string) (space int64) {
	prefix := slices.Concat(record.Claims, record.Key(strings.TrimSuffix(dir, "/")+"/"))
	for _, n := range journal.Scan[record.Number](v, prefix) {
		space += int64(n.Value)
	}
	return space
}
