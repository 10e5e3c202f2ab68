#!/bin/sh
# Runs each fuzz target in turn, and prints how many inputs it tried.
#
#	testbed/fuzz.sh [TIME [PATTERN]]	as in: testbed/fuzz.sh 5m 'shuffle|FuzzToken'
#
# TIME is for each target, 10s by default. PATTERN selects by "folder target".
# WORKERS sets the number of processes. An input that fails is written under the
# package's testdata/fuzz; commit it with the fix, and `go test` runs it from then on.
cd "$(dirname "$0")/.." || exit
grep -roE --include='*_test.go' '^func Fuzz\w+' . | sed -E 's|/[^/]*:func | |' | sort | grep -E "${2:-.}" | {
	status=0
	while read -r dir target; do
		if out=$(go test "$dir" -run '^$' -fuzz "^$target\$" -fuzztime "${1:-10s}" -fuzzminimizetime 100x -parallel "${WORKERS:-1}" 2>&1 </dev/null); then
			echo "ok   $dir $target $(echo "$out" | grep -o 'execs: [0-9]*' | tail -n 1)"
		else
			echo "FAIL $dir $target"
			echo "$out" | grep -v '^fuzz: ' | head -n 40
			status=1
		fi
	done
	exit $status
}
