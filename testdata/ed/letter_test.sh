set -ex
test "$(cat letter.txt)" = "Dear Ada,
the engine works."
