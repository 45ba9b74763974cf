set -ex
./planets >planets.out
test "$(head -n 2 planets.out | tr '\n' ,)" = "planets 1.2,1 Mercury,"
test "$(tail -n 1 planets.out)" = "4 Mars"
