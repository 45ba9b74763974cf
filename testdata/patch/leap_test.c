int is_leap(int year);

int main(void) { return is_leap(1900) || !is_leap(2000); }
