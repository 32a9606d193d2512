// Lists each cell's neighbours, on a CPU.
//
// The table takes the rows in groups of GROUP. A group holds the first entry of each of its rows,
// then the second of each, and so on, which is the order in which sum.h reads them. Up to the
// group's longest row, an empty entry holds the row's own slot.

constexpr int BATCH = 8;  // candidates that are tested at once
constexpr int HELD = 256;  // neighbours that are collected before they go into the table
typedef float Floats __attribute__((vector_size(4 * BATCH)));
typedef int Places __attribute__((vector_size(4 * BATCH)));

template <class T> INLINE T loaded(const void* address) {
  T value;
  __builtin_memcpy(&value, address, sizeof value);
  return value;
}

INLINE unsigned as_bits(Places flags) {
#ifdef __AVX__
  return __builtin_ia32_movmskps256((Floats)flags);
#else
  unsigned bits = 0;
  for (int lane = 0; lane < BATCH; lane++) bits |= flags[lane] & 1 << lane;
  return bits;
#endif
}

// For each pattern of bits, the numbers of those that are set. With it the neighbours in a batch
// are appended by one store, and no branch depends on which they are.
struct SetBits {
  int of[1 << BATCH][BATCH] = {};
  constexpr SetBits() {
    for (int bits = 0; bits < 1 << BATCH; bits++) {
      for (int lane = 0, found = 0; lane < BATCH; lane++) {
        if (bits >> lane & 1) of[bits][found++] = lane;
      }
    }
  }
};
alignas(32) static constexpr SetBits SET_BITS;

template <class Number> INLINE Ball<Number> ball_at(const Arguments& a, int place) {
  const float* first = a.balls + place;
  const long long row = a.padded;
  return {{loaded<Number>(first), loaded<Number>(first + row), loaded<Number>(first + 2 * row)},
          loaded<Number>(first + 3 * row)};
}

// Returns the true number of neighbours, even where the row has no room for them.
INLINE int list_row(const Arguments& a, int place, int* row) {
  const Ball<float> own = ball_at<float>(a, place);
  int held[HELD + BATCH];
  int holding = 0;
  int count = 0;
  auto hand_over = [&] {
    const int fitting = lesser(holding, a.width - count);
    for (int k = 0; k < fitting; k++) {
      row[(count + k) * GROUP] = a.renumbers ? held[k] : a.order[held[k]];
    }
    count += holding;
    holding = 0;
  };
  for_each_run(a, place, [&](int first, int end) {
    for (; first < end; first += BATCH) {
      const Places places = first + Places{0, 1, 2, 3, 4, 5, 6, 7};
      const Places close = gap(a, own, ball_at<Floats>(a, first)) <= 0;
      const unsigned bits = as_bits(close & (places < end) & (places != place));
      const Places found = first + loaded<Places>(SET_BITS.of[bits]);
      __builtin_memcpy(held + holding, &found, sizeof found);
      holding += __builtin_popcount(bits);
      if (holding > HELD) hand_over();
    }
  });
  hand_over();
  return count;
}

INLINE void list_neighbors(const Arguments& arguments, int group) {
  // As a copy, the compiler knows that no store into the table changes it.
  const Arguments a = arguments;
  int* entries = a.entries + (long long)group * a.width * GROUP;
  int counts[GROUP] = {};
  int longest = 0;
  for (int lane = 0; lane < GROUP && group * GROUP + lane < a.rows; lane++) {
    const int row = group * GROUP + lane;
    if (a.owned[a.renumbers ? a.order[row] : row]) {
      counts[lane] = list_row(a, a.renumbers ? row : a.place[row], entries + lane);
    }
    a.count[row] = counts[lane];
    longest = greater(longest, lesser(counts[lane], a.width));
  }
  for (int lane = 0; lane < GROUP; lane++) {
    const int itself = lesser(group * GROUP + lane, a.rows - 1);
    for (int k = counts[lane]; k < longest; k++) entries[k * GROUP + lane] = itself;
  }
}
