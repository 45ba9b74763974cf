set -ex
test "$(./tally the quick fox)" = "Hello, Rust! 2 words"
