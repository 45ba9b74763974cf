#include <stdio.h>

#include "greet.h"

int main(int argc, char **argv) {
    char greeting[256];
    greet(greeting, sizeof greeting, argc > 1 ? argv[1] : "world");
    puts(greeting);
    return 0;
}
