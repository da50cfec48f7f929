/* The vector loops are compiled once for each width of vector, and one build is chosen at run time.
 *
 * A header declares a loop with LOOP, its source defines it as AT_WIDTH(name), and callers use
 * CHOSEN(name). Width 0 is the compiler's baseline, which is the only build away from x86-64. */
#ifndef GERBIL_LEVELS_H
#define GERBIL_LEVELS_H

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define AT_WIDTH(name) JOIN(name##_, WIDTH)
#define LOOP(type, name, ...)                                                                      \
    type name##_0(__VA_ARGS__), name##_8(__VA_ARGS__), name##_16(__VA_ARGS__)

#ifdef GERBIL_WIDE_BUILDS
#define CHOSEN(name) (vector_width() == 16 ? name##_16 : vector_width() == 8 ? name##_8 : name##_0)
#else
#define CHOSEN(name) name##_0
#endif

/* In floats: 16 with AVX-512, 8 with AVX2 and FMA, and otherwise 0. For tests, the environment
 * variable GERBIL_VECTOR_WIDTH lowers it. */
int vector_width(void);

#endif
