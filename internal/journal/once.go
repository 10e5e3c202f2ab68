package journal

import (
	"google.golang.org/protobuf/proto"

	"context"
	"time"

	"github.com/fallow/fallow/internal/record"
)

// replyPeriod is how long a reply is remembered at least. It is twice as
// long as any client goes on retrying one call.
const replyPeriod = 10 * time.Minute

var replyPeriodKey = record.Counters.Str("reply period")

type callKey struct{}

type call struct{ user, id string }

// WithCall marks ctx as serving the given call of a user's. Every try of a
// call has the same id.
func WithCall(ctx context.Context, user, id string) context.Context {
	return context.WithValue(ctx, callKey{}, call{user, id})
}

// Once is Update for a call that may be retried: fn's reply is journaled with
// its writes, and a later try gets that reply without running fn again.
func Once[T any, M Message[T]](ctx context.Context, j *Journal, fn func(*Tx) (M, error)) (M, error) {
	var reply M
	err := j.Update(ctx, func(tx *Tx) (err error) {
		var seen bool
		if reply, seen = Recall[T, M](ctx, tx.View); seen {
			return nil
		}
		if reply, err = fn(tx); err != nil {
			return err
		}
		j.Remember(ctx, tx, reply)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return reply, nil
}

// Remember records the reply to ctx's call, as Once does.
func (j *Journal) Remember(ctx context.Context, tx *Tx, reply proto.Message) {
	if c, ok := ctx.Value(callKey{}).(call); ok {
		tx.Put(c.key(j.currentPeriod(tx)), reply)
	}
}

// Recall returns the reply that Once recorded for ctx's call, if there is one.
func Recall[T any, M Message[T]](ctx context.Context, v *View) (M, bool) {
	c, ok := ctx.Value(callKey{}).(call)
	if !ok {
		return nil, false
	}
	reply := M(new(T))
	period := v.Number(replyPeriodKey)
	return reply, v.Get(c.key(period), reply) || v.Get(c.key(period-1), reply)
}

func (c call) key(period uint64) record.Key {
	return record.Replies.Num(period).Str(c.user).Str(c.id)
}

// currentPeriod returns the period to record a reply in, and forgets all but
// that one and the one before. Periods are counted, not read off the clock. That may
// jump, or differ from the last leader's, so half a period must also be seen to pass.
func (j *Journal) currentPeriod(tx *Tx) uint64 {
	beganKey := record.Counters.Str("reply period began")
	period := tx.Number(replyPeriodKey)
	age := time.Since(time.Unix(int64(tx.Number(beganKey)), 0))
	if age.Abs() > replyPeriod && time.Since(j.replied) > replyPeriod/2 {
		j.replied = time.Now()
		tx.DeleteRange(record.Replies, record.Replies.Num(period))
		period++
		tx.Put(replyPeriodKey, &record.Number{Value: period})
		tx.Put(beganKey, &record.Number{Value: uint64(time.Now().Unix())})
	}
	return period
}
