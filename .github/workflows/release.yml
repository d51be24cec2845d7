# A tag such as v1.2.3 builds the downloads, and attaches them to a draft of a release.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: write

jobs:
  downloads:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: rustup default 1.95.0
      - run: cargo test --locked
      - run: packaging/release
      - run: gh release create "$GITHUB_REF_NAME" target/dist/* --draft --verify-tag --notes ""
        env:
          GH_TOKEN: ${{ github.token }}
