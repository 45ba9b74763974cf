/* Wrong about centuries, until centuries.patch is applied. */
int is_leap(int year) {
    return year % 4 == 0;
}
