/* Stands for a library that arrives compiled. */
int answer(void);
