name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  run:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    container:
      image: rust:1.95-bookworm
      # The tests make namespaces and trace processes, which a container otherwise refuses.
      options: --privileged
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with: {init-shell: none, micromamba-binary-path: /usr/local/bin/micromamba}
      - run: git config --global --add safe.directory "$PWD" && rustup component add clippy rustfmt
      # The tests start tenon as a user would, and it writes annotations and summaries when it sees these.
      - run: env -u CI -u GITHUB_ACTIONS -u GITHUB_STEP_SUMMARY .ci/run
