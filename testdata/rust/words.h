#include <stddef.h>

/* The number of words in `text` that are not stop words. */
size_t count_words(const char *text);
