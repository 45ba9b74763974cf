#include "greet.h"

#include <stdio.h>

void greet(char *buffer, size_t size, const char *name) {
    snprintf(buffer, size, "Hello, %s!", name);
}
