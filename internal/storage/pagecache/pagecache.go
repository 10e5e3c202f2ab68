// Package pagecache keeps batch data out of the page cache, where it would push
// out the tenant's.
package pagecache
