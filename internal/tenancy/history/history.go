// Package history owns what the server remembers of each tenant: 30 days of
// its CPU and memory use in two-minute steps, and a year of its reimages.
package history

import (
	"io/fs"
	"math"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
)

// ReimageRetention is longer than that of use, because reimages are rare.
const ReimageRetention = 365 * 24 * time.Hour

const (
	day          = 24 * 60 * 60
	step         = int64(tenancy.Step / time.Second)
	stepsPerDay  = day / step
	scale        = 10000
	maxLabelSize = 253
)

// Unknown stands for a Point's memory use where only its CPU use is known.
const Unknown = -1

// A Point is a tenant's use at one moment, averaged over its nodes.
type Point struct {
	Time int64 // Unix seconds
	tenancy.Usage
}

// CheckLabel refuses a name that cannot be a tenant's, an environment's or a rack's.
func CheckLabel(kind, name string) error {
	if name == "" || len(name) > maxLabelSize || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fault.Newf(fs.ErrInvalid, "%q is not a valid %s name: use 1 to %d bytes of text without control characters", name, kind, maxLabelSize)
	}
	return nil
}

// Add records points. Those in one step are averaged, and replace what the step
// held. Those older than the retention are dropped.
func Add(tx *journal.Tx, tenant string, points []Point) {
	type sums struct{ cpu, memory [stepsPerDay]mean }
	days := map[int64]*sums{}
	for _, p := range points {
		if p.Time < oldestDay()*day {
			continue
		}
		d := days[p.Time/day]
		if d == nil {
			d = new(sums)
			days[p.Time/day] = d
		}
		d.cpu[p.Time%day/step].add(p.CPU)
		d.memory[p.Time%day/step].add(p.Memory)
	}
	for n, d := range days {
		key := record.Days.Str(tenant).Num(uint64(n))
		var r record.Day
		if !tx.Get(key, &r) {
			r.Cpu, r.Memory = make([]uint32, stepsPerDay), make([]uint32, stepsPerDay)
		}
		for i := range stepsPerDay {
			d.cpu[i].store(&r.Cpu[i])
			d.memory[i].store(&r.Memory[i])
		}
		tx.Put(key, &r)
	}
}

// Points returns a tenant's use, oldest first.
func Points(v *journal.View, tenant string) []Point {
	var points []Point
	prefix := record.Days.Str(tenant)
	for key, r := range journal.Range[record.Day](v, prefix.Num(uint64(oldestDay())), prefix.End()) {
		start := int64(key.NumAfter(prefix)) * day
		for i, cpu := range r.Cpu {
			if cpu != 0 {
				points = append(points, Point{start + int64(i)*step, tenancy.Usage{CPU: decode(cpu), Memory: decode(r.Memory[i])}})
			}
		}
	}
	return points
}

// AddReimage records a reimage. Recording one twice changes nothing.
func AddReimage(tx *journal.Tx, r tenancy.Reimage) {
	if r.Time >= oldestReimage() {
		tx.Put(record.Reimages.Str(r.Tenant).Num(uint64(r.Time)).Str(r.Node), &record.Mark{})
	}
}

// Reimages returns a tenant's reimages, oldest first.
func Reimages(v *journal.View, tenant string) []tenancy.Reimage {
	var reimages []tenancy.Reimage
	prefix := record.Reimages.Str(tenant)
	for key := range journal.Range[record.Mark](v, prefix.Num(uint64(oldestReimage())), prefix.End()) {
		at := key.NumAfter(prefix)
		reimages = append(reimages, tenancy.Reimage{Time: int64(at), Tenant: tenant, Node: key.StrAfter(prefix.Num(at))})
	}
	return reimages
}

// Tenants returns the tenants of which anything is recorded. One may come twice.
func Tenants(v *journal.View) []string {
	var tenants []string
	for _, table := range []record.Key{record.Days, record.Reimages} {
		for from := table; from != nil; {
			keys := journal.Range[record.Mark](v, from, table.End())
			from = nil
			for key := range keys {
				tenants = append(tenants, key.StrAfter(table))
				from = table.Str(key.StrAfter(table)).End()
				break
			}
		}
	}
	return tenants
}

// Expire drops what is past its retention.
func Expire(tx *journal.Tx) {
	for _, tenant := range Tenants(tx.View) {
		days, reimages := record.Days.Str(tenant), record.Reimages.Str(tenant)
		for key := range journal.Range[record.Mark](tx.View, days, days.Num(uint64(oldestDay()))) {
			tx.Delete(key)
		}
		for key := range journal.Range[record.Mark](tx.View, reimages, reimages.Num(uint64(oldestReimage()))) {
			tx.Delete(key)
		}
	}
}

func oldestDay() int64     { return time.Now().Add(-tenancy.Retention).Unix() / day }
func oldestReimage() int64 { return time.Now().Add(-ReimageRetention).Unix() }

type mean struct {
	sum float64
	n   int
}

func (m *mean) add(x float64) {
	if x >= 0 {
		m.sum += min(x, 1)
		m.n++
	}
}

func (m mean) value() float64 { return m.sum / float64(m.n) }

func (m mean) store(to *uint32) {
	if m.n > 0 {
		*to = 1 + uint32(math.Round(m.value()*scale))
	}
}

func decode(stored uint32) float64 {
	if stored == 0 {
		return Unknown
	}
	return float64(stored-1) / scale
}
