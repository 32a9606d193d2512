// For each cell, the sum of a function of two cells over its neighbours.
//
// The text before this file defines, for one such function:
//   struct Cell, with the `slot` and what the function reads of a cell,
//   read_cell(a, slots), which fills one,
//   the stages that add one pair to the `Sums`, and what is `Carried` from one to the next,
//   EVERY_STAGE(act), which gives act(stage) for each in turn,
//   EVERY_SUM(act), which gives act(k, name) for each of the sums,
//   the type Sum of each, and SPOILT, which is NaN if that type has one.
//
// A cell's pairs are always added in the order of the sorted places. So neither the number of
// threads nor that of lanes changes a digit.

#if WALKS

// No table: a thread tests all the candidates round its cell. That reads more cells than a list
// would, but the threads of a warp read the same ones, and nothing is stored for a pair.

INLINE void pack_cells(const Arguments& a, int place) {
  static_assert(sizeof(Cell) == CELL_BYTES, "the buffer is sized by CELL_BYTES");
  ((Cell*)a.cells)[place] = read_cell(a, a.order[place]);
}

INLINE void add_up(const Arguments& a, int place) {
  const Cell* cells = (const Cell*)a.cells;
  const Ball<float>* balls = (const Ball<float>*)a.balls;
  const int slot = a.order[place];
  Sums sums = {};
  if (a.count[slot]) {
    const Cell own = cells[place];
    const Ball<float> ball = balls[place];
    // Whole columns keep the threads of a warp in step, which trimming them would not.
    for_each_run(a, place, [](int) { return Slices(); }, [&](int first, int end) {
      // The tests of 32 candidates come before their pairs. Otherwise a warp would evaluate the law
      // whenever any of its threads had a neighbour, which is for nearly every candidate.
      for (; first < end; first += 32) {
        const int candidates = lesser(32, end - first);
        unsigned close = 0;
        for (int k = 0; k < candidates; k++) {
          const Ball<float> other = balls[first + k];
          close |= unsigned(gap(a, ball, other) <= 0) << k;
        }
        if (unsigned(place - first) < 32) close &= ~(1u << (place - first));
        for (; close; close &= close - 1) {
          const Cell other = cells[first + lowest_bit(close)];
          Carried carried;
#define FOR_THIS_PAIR(stage) stage(a, own, other, false, carried, sums);
          EVERY_STAGE(FOR_THIS_PAIR)
        }
      }
    });
  }
#define WRITE(k, name) a.sums[(long long)k * a.rows + slot] = sums.name;
  EVERY_SUM(WRITE)
}

#else

template <class Number> INLINE void store(Number* row, Sum lanes, int room) {
  if (room >= LANES) __builtin_memcpy(row, &lanes, sizeof lanes);
  else __builtin_memcpy(row, &lanes, room * sizeof(Number));
}

// How many entries go through one stage before the next. What they carry fits the nearest cache.
constexpr int FITTING = 24576 / sizeof(Carried);
constexpr int STRETCH = FITTING > 96 ? 96 : FITTING < 8 ? 8 : FITTING;

// Each lane has a row of the group, and all step through their entries together.
INLINE void add_up(const Arguments& a, int group) {
  for (int part = 0; part < GROUP && group * GROUP + part < a.rows; part += LANES) {
    const int first = group * GROUP + part;
    int slots[LANES];
    int longest = 0;
    for (int lane = 0; lane < LANES; lane++) {
      slots[lane] = lesser(first + lane, a.rows - 1);
      longest = greater(longest, a.count[slots[lane]]);
    }
    Sums sums = {};
    if (longest > 0) {
      const Cell own = read_cell(a, slots);
      // As wide as a flag, so that the comparison needs no conversion.
      const flag count = converted<flag>(gathered<i32>(a.count, slots));
      const int* entry = a.entries + (long long)group * a.width * GROUP + part;
      const int entries = lesser(longest, a.width);
      for (int done = 0; done < entries; done += STRETCH, entry += STRETCH * GROUP) {
        const int stretch = lesser(STRETCH, entries - done);
        const flag left = count - done;
        Carried carried[STRETCH];
        // A group's entries end long before the next one's begin, so no processor foresees those.
        for (int k = 0; k < stretch; k += 2) __builtin_prefetch(entry + (a.width + k) * GROUP);
#define FOR_ALL_ENTRIES(stage)                                                                   \
  {                                                                                              \
    flag number = {};                                                                            \
    for (int k = 0; k < stretch; k++, number += 1) {                                             \
      stage(a, own, read_cell(a, entry + k * GROUP), truth(number >= left), carried[k], sums);   \
    }                                                                                            \
  }
        EVERY_STAGE(FOR_ALL_ENTRIES)
      }
      // A row that overflowed has lost pairs, and must not pass for a result.
#define SPOIL(k, name) sums.name += in_all_lanes<Sum>(SPOILT);
      if (longest > a.width) { EVERY_SUM(SPOIL) }
    }
#define WRITE(k, name) store(a.sums + (long long)k * a.rows + first, sums.name, a.rows - first);
    EVERY_SUM(WRITE)
  }
}

#endif
