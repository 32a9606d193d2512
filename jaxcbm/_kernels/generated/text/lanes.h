// The types and functions in which a pair's arithmetic is written.
//
// A value has a lane for each of the pairs that are worked on at once. A thread that walks the bins
// has one lane, so its values are plain numbers. A CPU that reads lists fills a vector register
// with a pair from each of several rows. The written text is the same for both.

#if WALKS
#define LANES 1
#elif defined(__AVX__)
#define LANES (32 / REAL_BYTES)
#else
#define LANES (16 / REAL_BYTES)
#endif

#if LANES == 1
#define LANES_OF(number, name) typedef number name;
#else
#define LANES_OF(number, name) \
  typedef number name __attribute__((vector_size(LANES * sizeof(number))));
#endif

LANES_OF(float, f32)
LANES_OF(double, f64)
LANES_OF(int, i32)
LANES_OF(long long, i64)
LANES_OF(unsigned, u32)
LANES_OF(unsigned long long, u64)

template <class To, class From> INLINE To reinterpreted(From x) {
  union {
    From from;
    To to;
  } both = {x};
  return both.to;
}

#if LANES == 1

typedef bool flag;

template <class T, class Number> INLINE T in_all_lanes(Number x) { return x; }
template <class To, class From> INLINE To converted(From x) { return To(x); }
INLINE flag truth(bool comparison) { return comparison; }
template <class T> INLINE T chosen(flag condition, T yes, T no) { return condition ? yes : no; }
template <class T, class Number> INLINE T gathered(const Number* values, int index) {
  return values[index];
}
INLINE i32 in_lanes(int number) { return number; }
#define EACH(function, ...) function(__VA_ARGS__)

#else

// A comparison of vectors gives -1 or 0, in whole numbers as wide as its operands. Most operands
// are reals, so a flag of their width seldom needs converting.
#if REAL_BYTES == 8
typedef i64 flag;
#else
typedef i32 flag;
#endif

#if LANES == 2
#define EVERY_LANE(of) {of(0), of(1)}
#elif LANES == 4
#define EVERY_LANE(of) {of(0), of(1), of(2), of(3)}
#else
#define EVERY_LANE(of) {of(0), of(1), of(2), of(3), of(4), of(5), of(6), of(7)}
#endif

// Subtracting zero, unlike adding it, keeps the sign of -0.
template <class T, class Number> INLINE T in_all_lanes(Number x) { return x - T{}; }
template <class To, class From> INLINE To converted(From x) {
  return __builtin_convertvector(x, To);
}
#if defined(__AVX2__) && REAL_BYTES == 8 && !defined(__clang__)
// GCC would convert these in two halves.
template <> INLINE f64 converted(i32 x) { return __builtin_ia32_cvtdq2pd256(x); }
template <> INLINE i64 converted(i32 x) { return __builtin_ia32_pmovsxdq256(x); }
template <> INLINE i32 converted(i64 x) {
  typedef int Halves __attribute__((vector_size(32)));
  return __builtin_ia32_si_si256(__builtin_shuffle((Halves)x, Halves{0, 2, 4, 6, 0, 2, 4, 6}));
}
#endif
template <class Mask> INLINE flag truth(Mask comparison) { return converted<flag>(comparison); }
template <class T> INLINE T chosen(flag condition, T yes, T no) {
  typedef decltype(yes < no) Mask;
  return converted<Mask>(condition) < 0 ? yes : no;
}
template <class T, class Number, class Index> INLINE T gathered(const Number* values, Index index) {
#define ELEMENT(lane) values[index[lane]]
  return T EVERY_LANE(ELEMENT);
}
INLINE i32 in_lanes(const int* numbers) {
  i32 lanes;
  __builtin_memcpy(&lanes, numbers, sizeof lanes);
  return lanes;
}

// A function of the C library, lane by lane. The compiler joins those that are one instruction.
template <auto function> struct Each {
  template <class T, class... More> static INLINE T of(T x, More... more) {
#define RESULT(lane) function(x[lane], more[lane]...)
    return T EVERY_LANE(RESULT);
  }
};
#define EACH(function, ...) Each<function>::of(__VA_ARGS__)

#endif

// NVRTC knows the C library's functions by itself. Here they are declared, since <math.h> would
// take longer to compile than the kernel.
#ifndef __CUDACC__
#define UNARY(name) \
  extern "C" double name(double) noexcept; \
  extern "C" float name##f(float) noexcept;
#define BINARY(name) \
  extern "C" double name(double, double) noexcept; \
  extern "C" float name##f(float, float) noexcept;
UNARY(acos) UNARY(asin) UNARY(atan) UNARY(cbrt) UNARY(ceil) UNARY(cos) UNARY(cosh) UNARY(erf)
UNARY(erfc) UNARY(exp) UNARY(exp2) UNARY(expm1) UNARY(fabs) UNARY(floor) UNARY(log) UNARY(log1p)
UNARY(rint) UNARY(round) UNARY(sin) UNARY(sinh) UNARY(sqrt) UNARY(tan) UNARY(tanh)
UNARY(acosh) UNARY(asinh) UNARY(atanh) UNARY(log2) BINARY(atan2) BINARY(fmod) BINARY(pow)
#endif

// glibc has versions of the costly ones that take a whole AVX2 register.
#if LANES > 1 && defined(__AVX2__) && defined(__linux__)
#include <features.h>
#ifdef __GLIBC__
#if REAL_BYTES == 8
#define IN_GLIBC(name, letters, ...) \
  __attribute__((const)) f64 wide_##name(__VA_ARGS__) __asm__("_ZGVdN4" letters "_" #name); \
  template <> struct Each<name> { static constexpr auto of = wide_##name; };
typedef f64 Wide;
#else
#define IN_GLIBC(name, letters, ...) \
  __attribute__((const)) f32 wide_##name(__VA_ARGS__) __asm__("_ZGVdN8" letters "_" #name "f"); \
  template <> struct Each<name##f> { static constexpr auto of = wide_##name; };
typedef f32 Wide;
#endif
IN_GLIBC(cos, "v", Wide)
IN_GLIBC(exp, "v", Wide)
IN_GLIBC(log, "v", Wide)
IN_GLIBC(pow, "vv", Wide, Wide)
IN_GLIBC(sin, "v", Wide)
#if __GLIBC_PREREQ(2, 35)
IN_GLIBC(erf, "v", Wide)
IN_GLIBC(expm1, "v", Wide)
IN_GLIBC(log1p, "v", Wide)
IN_GLIBC(tanh, "v", Wide)
#endif
#endif
#endif
