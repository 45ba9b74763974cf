#include <stdio.h>
#include <string.h>

#include "greet/greet.h"

int main(void) {
    const char *greeting = greet("Ada");
    printf("the greeting is \"%s\"\n", greeting);
    return strcmp(greeting, "Hello, Ada!") != 0;
}
