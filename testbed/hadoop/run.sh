#!/usr/bin/env bash
# Runs other projects' HDFS clients against Fallow: see docs/hadoop-clients.md.
#
#	run.sh [FLAGS]		the proofs; FLAGS go to `go test`, as in -run Hadoop/Spark
#	run.sh install		only fetch the clients, which all other forms do first
#	run.sh control		the contract tests against HDFS itself
#	run.sh bench [FLAGS]	large files on Fallow and on HDFS; -file-mib 1024 -rounds 5
#
# The clients go to $FALLOW_CLIENTS, by default in the user's cache folder. It needs
# Debian, and root only if a JDK, Maven or Python's venv has to be installed.
set -euo pipefail
cd "$(dirname "$0")"

export FALLOW_CLIENTS=${FALLOW_CLIENTS:-${XDG_CACHE_HOME:-$HOME/.cache}/fallow-ci/clients}
export PYTHONDONTWRITEBYTECODE=1
cache=$FALLOW_CLIENTS

# keep PART FILE... runs make_PART on an empty folder, unless it has with these FILEs.
keep() {
	local part=$1 sum
	shift
	sum=$(cat "$@" <(declare -f "make_$part") | sha256sum)
	[ "$(cat "$cache/$part/.made" 2>/dev/null)" != "$sum" ] || return 0
	echo "== making $cache/$part"
	rm -rf "${cache:?}/$part"
	mkdir "$cache/$part"
	"make_$part" "$cache/$part"
	echo "$sum" >"$cache/$part/.made"
}

install_tools() {
	local missing=()
	command -v javac >/dev/null || missing+=(default-jdk-headless)
	command -v mvn >/dev/null || missing+=(maven)
	python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
	[ ${#missing[@]} != 0 ] || return 0
	if [ "$(id -u)" != 0 ]; then
		echo "run.sh: first run, as root: apt-get install ${missing[*]}" >&2
		exit 1
	fi
	apt-get update -qq
	DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends -o DPkg::Lock::Timeout=600 "${missing[@]}"
}

# A Debian release has one version of the package, so that needs no pin.
make_debian() (
	cd "$1"
	local download=(apt-get download -qq -o APT::Sandbox::User="$(id -un)" hdfs-cli)
	"${download[@]}" 2>/dev/null || { apt-get update -qq && "${download[@]}"; }
	dpkg-deb --extract hdfs-cli_*.deb .
)

# Only the contract tests see the folder tests. HDFS's options for them are among its tests' sources.
make_jars() {
	mvn --batch-mode --quiet dependency:copy-dependencies -DoutputDirectory="$1" -DmarkersDirectory="$1/markers"
	mkdir "$1/tests"
	mv "$1"/*-tests.jar "$1/tests"
	(cd "$1/tests" && jar --extract --file ../*-test-sources.jar contract/hdfs.xml && rm ../*-test-sources.jar)
}

make_python() {
	python3 -m venv "$1"
	"$1/bin/pip" install --quiet --no-compile --requirement requirements.txt
}

make_classes() {
	javac --release 17 -Xlint:all,-path,-classfile -Werror -proc:none -d "$1" -cp "$cache/jars/*:$cache/jars/tests/*" java/*.java
}

install() (
	mkdir -p "$cache"
	exec 9>"$cache/lock"
	flock 9
	install_tools
	keep debian /etc/debian_version
	keep jars pom.xml
	keep python requirements.txt <(python3 --version)
	keep classes pom.xml java/*.java
)

lint() {
	"$cache/python/bin/ruff" check --no-cache python
	"$cache/python/bin/ruff" format --no-cache --diff --quiet python
	"$cache/python/bin/mypy" --config-file python/pyproject.toml --cache-dir "$cache/python/mypy" python/spark_job.py
}

go_test() { (cd .. && go test -tags hadoop -vet off -count 1 -v "$@"); }

install
case ${1:-} in
install) ;;
control) go_test -timeout 10m -run '^TestContractOnHDFS$' -control ;;
bench) go_test -timeout 2h -run '^$' -bench '^BenchmarkHadoop$' -benchtime 1x "${@:2}" ;;
"" | -*)
	lint
	go_test -timeout 20m -parallel 3 -run '^TestHadoop$' "$@"
	;;
*)
	echo "usage: run.sh [install | control | bench] [FLAGS]" >&2
	exit 2
	;;
esac
