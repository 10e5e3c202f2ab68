#!/bin/sh
# Runs each fuzz target in turn, and prints how many inputs it tried.
#
#	testbed/fuzz.sh [TIME [PATTERN]]	as in: testbed/fuzz.sh 5m 'shuffle|FuzzToken'
#
# TIME is for each target, 10s by default. PATTERN selects by "folder target".
# WORKERS sets the number of processes. An input that fails is written under the
# package's testdata/fuzz; commit it with the fix, and `go test` runs it from then on.
#
# Only a target's own package guides the search. `go test -fuzz` would build all
# that it imports again, and follow the branches of etcd and Pebble too.
cd "$(dirname "$0")/.." || exit
work=$(mktemp -d) || exit
trap 'rm -rf "$work"' EXIT
grep -roE --include='*_test.go' '^func Fuzz\w+' . | sed -E 's|/[^/]*:func | |' | sort | grep -E "${2:-.}" >"$work/targets"

status=0 built=
while read -r dir target; do
	if [ "$dir" != "$built" ]; then
		go test -c -vet=off -ldflags=-w -gcflags=-d=libfuzzer -o "$work/test" "$dir" || exit
		built=$dir
	fi
	if (cd "$dir" && "$work/test" -test.run '^$' -test.fuzz "^$target\$" -test.fuzztime "${1:-10s}" -test.fuzzminimizetime 100x \
		-test.parallel "${WORKERS:-1}" -test.fuzzcachedir "$(go env GOCACHE)/fuzz/fallow/$dir") >"$work/out" 2>&1 </dev/null; then
		echo "ok   $dir $target $(grep -o 'execs: [0-9]*' "$work/out" | tail -n 1)"
	else
		echo "FAIL $dir $target"
		grep -v '^fuzz: ' "$work/out" | head -n 40
		status=1
	fi
done <"$work/targets"
exit $status
