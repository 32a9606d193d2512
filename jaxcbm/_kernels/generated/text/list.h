// Lists each cell's neighbours, on a CPU.
//
// The table takes the rows in groups of GROUP. A group holds the first entry of each of its rows,
// then the second of each, and so on, which is the order in which sum.h reads them. Up to the
// group's longest row, an empty entry holds the row's own slot.

constexpr int BATCH = 8;  // candidates that are tested at once
constexpr int MOST_BATCHES = 96;  // that wait to be tested
typedef float Floats __attribute__((vector_size(4 * BATCH)));
typedef int Places __attribute__((vector_size(4 * BATCH)));
constexpr Places LANE_NUMBERS = {0, 1, 2, 3, 4, 5, 6, 7};

INLINE void store(int* address, Places places) {
  __builtin_memcpy(address, &places, sizeof places);
}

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

// The cell's neighbours lie within a sphere, which cuts a chord from each column and misses some.
// That halves the candidates, and more so where a few large cells have made all bins wide.
INLINE void trim_columns(const Arguments& a, int slot, Slices* slices) {
#if !PERIODIC
  float within[DIMENSION + 1];
  for (int k = 0; k <= DIMENSION; k++) within[k] = a.within[(long long)k * a.rows + slot];
  const float along = within[DIMENSION - 1];
  const float reach = within[DIMENSION] + 1e-3f;  // which covers the rounding here
  for (int column = 0; column < COLUMNS; column++) {
    float squared = reach * reach;
    for (int axis = DIMENSION - 2, digits = column; axis >= 0; axis--, digits /= 3) {
      const int step = digits % 3 - 1;
      const float distance = step < 0 ? within[axis] : step > 0 ? 1 - within[axis] : 0;
      squared -= distance * distance;
    }
    // With at most SLICES added, the ends are not negative, and so a cast rounds them down.
    const float half_chord = SLICES * lesser(__builtin_sqrtf(greater(squared, 0.0f)), 1.0f);
    const int lowest = int(along - half_chord + SLICES);
    const int highest = lesser(int(along + half_chord + SLICES), 2 * SLICES);
    slices[column] = {lowest - SLICES, squared >= 0 && along >= 0 ? highest - lowest + 1 : 0};
  }
#endif
}

// The batches of candidates that are still to be tested, in the order of their runs.
//
// A processor cannot foresee how long a run is. So the runs are first cut into batches, without a
// branch for any of usual length, and one loop then tests them all.
struct Batches {
  int first[MOST_BATCHES + BATCH];
  int end[MOST_BATCHES + BATCH];  // of the batch's run
  int number = 0;
};

// Appends the neighbours among these batches to a row of `count` entries. Returns the new count.
INLINE int list_batches(const Arguments& a, int place, const Batches& batches, int* row,
                        int count) {
  const Ball<float> own = ball_at<float>(a, place);
  int found[(MOST_BATCHES + BATCH) * BATCH];
  int finds = 0;
  for (int k = 0; k < batches.number; k++) {
    const int first = batches.first[k];
    const Places places = first + LANE_NUMBERS;
    const Places close = gap(a, own, ball_at<Floats>(a, first)) <= 0;
    const unsigned bits = as_bits(close & (places < batches.end[k]) & (places != place));
    store(found + finds, first + loaded<Places>(SET_BITS.of[bits]));
    finds += __builtin_popcount(bits);
  }
  const int fitting = lesser(finds, a.width - count);
  if (!a.renumbers) {
    for (int k = 0; k < fitting; k++) found[k] = a.order[found[k]];
  }
  for (int k = 0; k < fitting; k++) row[(long long)(count + k) * GROUP] = found[k];
  return count + finds;
}

// Returns the true number of neighbours, even where the row has no room for them.
INLINE int list_row(const Arguments& a, int place, int* row) {
  Slices slices[COLUMNS];
  trim_columns(a, a.order[place], slices);
  Batches batches;
  int count = 0;
  auto add_run = [&](int first, int end) {
    do {
      store(batches.first + batches.number, first + BATCH * LANE_NUMBERS);
      store(batches.end + batches.number, end + Places{});
      batches.number += lesser((end - first + BATCH - 1) / BATCH, BATCH);
      first += BATCH * BATCH;
      if (batches.number >= MOST_BATCHES) {
        count = list_batches(a, place, batches, row, count);
        batches.number = 0;
      }
    } while (first < end);
  };
  for_each_run(a, place, [&](int column) { return slices[column]; }, add_run);
  return list_batches(a, place, batches, row, count);
}

INLINE void list_neighbors(const Arguments& arguments, int group) {
  // As a copy, the compiler knows that no store into the table changes it.
  const Arguments a = arguments;
  int* entries = a.entries + (long long)group * a.width * GROUP;
  // The next group's entries are seldom in a cache, and a row of usual length is fetched meanwhile.
  for (int k = 0; k < lesser(a.width, 64); k += 2) {
    __builtin_prefetch(entries + (a.width + k) * GROUP, 1);
  }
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
