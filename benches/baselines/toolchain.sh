# shellcheck shell=bash
# Finds or installs what the baselines need, under .tools/. Sourced from the top of the repository.

tools=$PWD/.tools

# Puts a Go with log/slog (1.21 or later) on PATH.
need_go() {
  [[ -x $tools/go/bin/go ]] && PATH=$tools/go/bin:$PATH
  go list log/slog >/dev/null 2>&1 && return
  if ! command -v micromamba >/dev/null; then
    echo "The Go baseline needs Go 1.21 or later on PATH. Install it with your package manager" >&2
    echo "(golang-go on Debian 13 or Ubuntu 24.04), or install micromamba and run this again." >&2
    return 1
  fi
  micromamba create -yq -p "$tools/go" -c conda-forge go-nocgo >&2
  PATH=$tools/go/bin:$PATH
}

need_node() {
  command -v node >/dev/null && command -v npm >/dev/null && return
  echo "The Node baseline needs Node.js 20 or later and npm on PATH. Install them with your" >&2
  echo "package manager (nodejs and npm on Debian or Ubuntu) and run this again." >&2
  return 1
}

# usage: npm_install DIR [PACKAGE...]
npm_install() {
  mkdir -p "$1"
  npm install --prefer-offline --no-audit --no-fund --no-package-lock --loglevel error --prefix "$@" >&2
}

# Unpacks Debian's source packages of nats.go and its dependencies, which needs no root.
unpack_nats_go() (
  local packages=(golang-github-nats-io-{go-nats,nkeys,nuid}-dev golang-golang-x-{crypto,sys}-dev
    golang-github-klauspost-compress-dev)
  local work deb
  work=$(mktemp -d "$tools/unpack.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  cd "$work" || exit
  download() { apt-get download -qq -o "APT::Sandbox::User=$(id -un)" "$@"; }
  download "${packages[@]}" || { apt-get update -qq && download "${packages[@]}"; }
  for deb in *.deb; do dpkg -x "$deb" root; done
  mv root/usr/share/gocode "$tools/gopath"
)

# Runs `go ARGS...` on a copy of the Go baseline, with nats.go from Debian where there is apt, and
# as a module elsewhere.
go_baseline() (
  mkdir -p "$tools/baselines/go"
  cp benches/baselines/go/*.go "$tools/baselines/go/"
  cd "$tools/baselines/go" || exit
  export CGO_ENABLED=0
  if command -v apt-get >/dev/null; then
    [[ -d $tools/gopath ]] || unpack_nats_go
    export GO111MODULE=off GOPATH=$tools/gopath
  else
    [[ -f go.mod ]] || go mod init baseline
    go mod tidy
  fi
  go "$@"
)
