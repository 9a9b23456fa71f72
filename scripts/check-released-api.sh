#!/usr/bin/env bash
# Compiles a release's programs and tests against today's two libraries.
# Usage: check-released-api.sh COMMIT DIRECTORY
set -euo pipefail
cd "$(dirname "$0")/.."
commit=$1
tree=$2/tree

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "error: this clone lacks commit $commit; run \`git fetch --unshallow\`" >&2
    exit 1
fi

rm -rf "$tree"
mkdir -p "$tree/pipelines"
git archive "$commit" bench docs examples fuzz switch pipelines/tests README.md | tar -x -m -C "$tree"
cp -r Cargo.toml Cargo.lock dpdk-bindings "$tree"
cp -r pipelines/Cargo.toml pipelines/src "$tree/pipelines"

# The old names are deprecated, which is allowed.
CARGO_TARGET_DIR=$2/target RUSTFLAGS="-A deprecated" \
    cargo check --manifest-path "$tree/Cargo.toml" --workspace --all-targets --all-features
