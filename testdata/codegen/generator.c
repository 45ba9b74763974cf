/* Reads the name of an enum and its values, and writes a C++ header. */

#include <stdio.h>

int main(int argc, char **argv) {
    FILE *in = argc == 3 ? fopen(argv[1], "r") : NULL;
    FILE *out = in ? fopen(argv[2], "w") : NULL;
    char type[64], value[64];
    if (!out || fscanf(in, "%63s", type) != 1) {
        fputs("usage: generator WORD_LIST HEADER\n", stderr);
        return 1;
    }
    const long values = ftell(in);

    fprintf(out, "#pragma once\n\nenum class %s {\n", type);
    while (fscanf(in, "%63s", value) == 1) fprintf(out, "    %s,\n", value);

    fseek(in, values, SEEK_SET);
    fprintf(out, "};\n\nconstexpr const char* %sNames[] = {\n", type);
    while (fscanf(in, "%63s", value) == 1) fprintf(out, "    \"%s\",\n", value);
    fputs("};\n", out);
    return fclose(out) != 0;
}
