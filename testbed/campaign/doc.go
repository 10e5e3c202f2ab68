// Package campaign tests a cluster of real processes under seeded faults, while
// clients change the namespace, write files and run jobs. It then checks all that
// the clients were told. docs/faults.md has the faults, their budget and the checks.
package campaign
