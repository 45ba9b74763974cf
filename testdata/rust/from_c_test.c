#include "words.h"

int main(void) { return count_words("the cat and the hat") != 2; }
