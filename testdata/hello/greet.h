#ifndef GREET_GREET_H
#define GREET_GREET_H

/* Returns a greeting for `name`, valid until the next call. */
const char *greet(const char *name);

#endif
