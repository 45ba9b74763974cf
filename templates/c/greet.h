#ifndef GREET_H
#define GREET_H

#include <stddef.h>

/* Writes a greeting for `name` to `buffer`, cut to fit `size` bytes. */
void greet(char *buffer, size_t size, const char *name);

#endif
