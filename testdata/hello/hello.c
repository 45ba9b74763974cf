#include <stdio.h>

#include "greet/greet.h"

int main(int argc, char **argv) {
    puts(greet(argc > 1 ? argv[1] : "world"));
    return 0;
}
