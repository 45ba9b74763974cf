#include <stdio.h>
#include <string.h>

#include "greet.h"

int main(void) {
    const char *expected = "Hello, Ada!";
    char actual[32];
    greet(actual, sizeof actual, "Ada");
    if (strcmp(actual, expected) != 0) {
        fprintf(stderr, "expected \"%s\", got \"%s\"\n", expected, actual);
        return 1;
    }
    return 0;
}
