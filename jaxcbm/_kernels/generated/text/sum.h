// For each cell, the sum of a function of two cells over its neighbours.
//
// The text before this file defines, for one such function:
//   struct Cell, with the `slot` and what the function reads of a cell,
//   read_cell(a, slots), which fills one,
//   struct Sums, and add_pair(a, own, other, empty, sums), which adds one pair to them,
//   EVERY_SUM(act), which gives act(k, name) for each of them,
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
    for_each_run(a, place, [&](int first, int end) {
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
          add_pair(a, own, other, false, sums);
        }
      }
    });
  }
#define WRITE(k, name) a.sums[(long long)k * a.rows + slot] = sums.name;
  EVERY_SUM(WRITE)
}

#else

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
      flag k = {};
      for (int left = lesser(longest, a.width); left > 0; left--, k += 1, entry += GROUP) {
        add_pair(a, own, read_cell(a, entry), truth(k >= count), sums);
      }
      // A row that overflowed has lost pairs, and must not pass for a result.
#define SPOIL(k, name) sums.name += in_all_lanes<Sum>(SPOILT);
      if (longest > a.width) { EVERY_SUM(SPOIL) }
    }
    const int lanes = lesser(LANES, a.rows - first);
#define WRITE(k, name)                                                                        \
  if (lanes == LANES) __builtin_memcpy(a.sums + (long long)k * a.rows + first, &sums.name, sizeof sums.name); \
  else for (int lane = 0; lane < lanes; lane++) a.sums[(long long)k * a.rows + first + lane] = sums.name[lane];
    EVERY_SUM(WRITE)
  }
}

#endif
