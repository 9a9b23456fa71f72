#!/usr/bin/env bash
# Checks that today's two libraries have every release's public items, and that its programs and
# tests compile against them.
# Usage: check-released-api.sh TARGET_DIRECTORY
set -euo pipefail
cd "$(dirname "$0")/.."
work=$1/released
tree=$work/tree

mkdir -p "$work"
scripts/public-items.sh . "$1" >"$work/items.txt"
for folder in compat/*/; do
    commit=$(basename "$folder")
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "error: this clone lacks commit $commit; run \`git fetch --unshallow\`" >&2
        exit 1
    fi

    lost=$(grep -vxFf "$work/items.txt" "$folder/items.txt" || true)
    if [[ -n $lost ]]; then
        printf 'error: these public items of %s are gone; keep each, deprecated if need be:\n%s\n' "$commit" "$lost" >&2
        exit 1
    fi

    rm -rf "$tree"
    mkdir -p "$tree/pipelines"
    git archive "$commit" | tar -x -m -C "$tree" --exclude=dpdk-bindings --exclude=pipelines/src
    cp -r Cargo.toml Cargo.lock dpdk-bindings "$tree"
    # That member needs today's switch, and this tree has the release's.
    sed -i 's|, "examples/plugins"||' "$tree/Cargo.toml"
    cp -r pipelines/Cargo.toml pipelines/src "$tree/pipelines"
    # The old names are deprecated, which is allowed.
    CARGO_TARGET_DIR=$work/target RUSTFLAGS="-A deprecated" \
        cargo check --manifest-path "$tree/Cargo.toml" --workspace --all-targets --all-features
done
