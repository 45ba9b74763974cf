#include "vendor/answer.h"

int main(void) { return answer() != EXPECTED_ANSWER; }
