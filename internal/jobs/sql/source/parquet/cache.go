package parquet

import (
	lru "container/list"
	"io"
	"sync"
)

// A Cache keeps the footers that were used last. It is safe for concurrent use.
type Cache struct {
	Limit int64 // bytes of memory

	mu      sync.Mutex
	entries map[cacheKey]*lru.Element
	order   lru.List // of cacheEntry, the latest first
	weight  int64
}

type cacheKey struct {
	id   uint64
	size int64
}

type cacheEntry struct {
	key    cacheKey
	footer *Footer
}

// Footer is ReadFooter for a file whose id and size identify its content.
func (c *Cache) Footer(id uint64, src io.ReaderAt, size int64) (*Footer, error) {
	key := cacheKey{id, size}
	if f := c.get(key); f != nil {
		return f, nil
	}
	f, err := ReadFooter(src, size)
	if err == nil {
		c.put(key, f)
	}
	return f, err
}

func (c *Cache) get(key cacheKey) *Footer {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entries[key]
	if e == nil {
		return nil
	}
	c.order.MoveToFront(e)
	return e.Value.(cacheEntry).footer
}

// put keeps the latest footer even if it is over the limit, since its file's next range needs it.
func (c *Cache) put(key cacheKey, f *Footer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[cacheKey]*lru.Element{}
	} else if c.entries[key] != nil {
		return
	}
	c.entries[key] = c.order.PushFront(cacheEntry{key, f})
	for c.weight += f.weight; c.weight > c.Limit && c.order.Len() > 1; {
		oldest := c.order.Remove(c.order.Back()).(cacheEntry)
		delete(c.entries, oldest.key)
		c.weight -= oldest.footer.weight
	}
}
