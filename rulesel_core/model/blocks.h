// The softmax learner's arithmetic on blocks of eight weights, with AVX2 where the processor has it.
//
// The weight of a pair of S x T has the index key ^ hash. So the features of T whose hashes differ only in the last
// three bits, as those of one target word do, find their weights for any key in one block, in an order that the key's
// last three bits give. During training each weight stands beside its sum of squared gradients, and a block is one
// cache line.
//
// Both versions of a function do the same operations in the same order, so they give the same weights.

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>

#if defined(__x86_64__)
#include <immintrin.h>
#define WITH_AVX2 __attribute__((target("avx2")))
#endif
#define INLINE static inline __attribute__((always_inline))

namespace blocks {

constexpr int LANES = 8;
constexpr int BLOCKS_AHEAD = 6;  // whose weights are fetched while one is worked on

typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t Integers __attribute__((vector_size(4 * LANES), aligned(4)));

struct Table {
    float* data;
    size_t stride;  // 2 with the squared gradients, 1 without
    bool avx2;
};

struct Block {
    uint32_t first;  // the index that its first lane has under the key 0
    uint32_t used;  // a bit for each lane
};

struct Keys {
    const uint32_t* values;
    int count;
};

static inline bool has_avx2() {
#ifdef WITH_AVX2
    return __builtin_cpu_supports("avx2");
#else
    return false;
#endif
}

INLINE float* block_at(const Table& table, uint32_t key, uint32_t first) {
    return table.data + table.stride * ((key ^ first) & -LANES);
}

INLINE void fetch(const Table& table, Keys keys, uint32_t first) {
    for (int k = 0; k < keys.count; k++) __builtin_prefetch(block_at(table, keys.values[k], first));
    __asm__ volatile("");  // or GCC deletes a loop that does nothing but prefetch
}

// Start to load what `sum` reads first.
static inline void fetch_start(const Table& table, const Block* blocks, int count, Keys keys) {
    for (int b = 0; b < count && b < BLOCKS_AHEAD; b++) fetch(table, keys, blocks[b].first);
}

// Towards the end of one example, the blocks ahead are the first of the coming one.
INLINE void fetch_ahead(const Table& table, const Block* blocks, int count, int b, Keys keys, Keys coming) {
    int ahead = b + (count < BLOCKS_AHEAD ? count : BLOCKS_AHEAD);
    if (ahead < count) fetch(table, keys, blocks[ahead].first);
    else fetch(table, coming, blocks[ahead - count].first);
}

// exp(x) for x <= 0, to 2e-7 of its value; 0 below -80.
INLINE void exponentiate(Floats& x) {
    const float rounder = 12582912;  // 1.5 * 2^23: adding it leaves a whole number in the lowest bits
    Integers possible = x > -80.0f;
    x = (Floats)((Integers)x & possible);
    Floats shifted = x * 1.44269504f + rounder, power = shifted - rounder;
    Floats r = x - power * 0.693359375f + power * 2.12194440e-4f;  // log 2 in two parts
    Floats series = 1 + r * (1 + r * (0.5f + r * (1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f))))));
    x = (Floats)(((Integers)series + ((Integers)shifted << 23)) & possible);
}

INLINE void softmax_of(float* scores, int count) {
    Floats* vectors = (Floats*)scores;
    int whole = (count + LANES - 1) / LANES;
    float top = scores[0], total = 0;
    for (int i = 1; i < count; i++) top = scores[i] > top ? scores[i] : top;
    Integers lanes = {0, 1, 2, 3, 4, 5, 6, 7};
    Floats totals = {};
    for (int v = 0; v < whole; v++) {
        Floats x = vectors[v] - top;
        exponentiate(x);
        totals += vectors[v] = (Floats)((Integers)x & (lanes + v * LANES < count));
    }
    for (int lane = 0; lane < LANES; lane++) total += totals[lane];
    for (int v = 0; v < whole; v++) vectors[v] *= 1 / total;
}

INLINE int gather_into(float* gradients, int count, float* totals, float* squares, float negligible, Block* active,
                       const Block* blocks, float* steps) {
    int found = 0;
    for (int b = 0; b < count; b++) {
        Floats gradient = ((Floats*)gradients)[b];
        ((Floats*)gradients)[b] = Floats{};
        ((Floats*)totals)[b] += gradient;
        ((Floats*)squares)[b] += gradient * gradient;
        Integers large = (gradient > negligible) | (gradient < -negligible);
        ((Floats*)steps)[found] = (Floats)((Integers)gradient & large);
        active[found] = blocks[b];
        uint64_t quarters[4];
        memcpy(quarters, &large, sizeof(quarters));
        found += (quarters[0] | quarters[1] | quarters[2] | quarters[3]) != 0;
    }
    return found;
}

#ifdef WITH_AVX2
// Taking every other float of two vectors leaves lanes 2 and 3 swapped with 4 and 5: bits 1 and 2 change places.
WITH_AVX2 INLINE __m256i interleaved_place(uint32_t key) {
    return _mm256_setr_epi32(0, 1, 4, 5, 2, 3, 6, 7) ^ _mm256_set1_epi32((key & 1) | (key & 2) << 1 | (key & 4) >> 1);
}

WITH_AVX2 static void sum_avx2(Table table, const Block* blocks, int count, Keys keys, Keys coming, const float* start,
                               float* sums, __m256i_u* places) {
    for (int k = 0; k < keys.count; k++) {
        uint32_t key = keys.values[k];
        places[k] = table.stride == 2 ? interleaved_place(key)
                                      : _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7) ^ _mm256_set1_epi32(key);
    }
    for (int b = 0; b < count; b++) {
        fetch_ahead(table, blocks, count, b, keys, coming);
        __m256 total = _mm256_loadu_ps(start + LANES * b);
        for (int k = 0; k < keys.count; k++) {
            const float* at = block_at(table, keys.values[k], blocks[b].first);
            __m256 weights = _mm256_loadu_ps(at);
            if (table.stride == 2) weights = _mm256_shuffle_ps(weights, _mm256_loadu_ps(at + LANES), 0x88);
            total += _mm256_permutevar8x32_ps(weights, places[k]);
        }
        _mm256_storeu_ps(sums + LANES * b, total);
    }
}

WITH_AVX2 static void update_avx2(Table table, const Block* blocks, int count, Keys keys, const float* totals,
                                  const float* squares, float rate, float inertia) {
    for (int b = 0; b < count; b++) {
        if (b + BLOCKS_AHEAD < count) fetch(table, keys, blocks[b + BLOCKS_AHEAD].first);
        __m256 total = _mm256_loadu_ps(totals + LANES * b), step = total * rate;
        __m256 square = squares ? _mm256_loadu_ps(squares + LANES * b) : total * total;
        for (int k = 0; k < keys.count; k++) {
            __m256i lanes = _mm256_setr_epi32(0, 1, 4, 5, 2, 3, 6, 7) ^ _mm256_set1_epi32(keys.values[k]);
            float* at = block_at(table, keys.values[k], blocks[b].first);
            __m256 low = _mm256_loadu_ps(at), high = _mm256_loadu_ps(at + LANES);
            __m256 seen = _mm256_shuffle_ps(low, high, 0xDD) + _mm256_permutevar8x32_ps(square, lanes);
            __m256 weights = _mm256_shuffle_ps(low, high, 0x88);
            weights += _mm256_permutevar8x32_ps(step, lanes) / _mm256_sqrt_ps(seen + inertia);
            _mm256_storeu_ps(at, _mm256_unpacklo_ps(weights, seen));
            _mm256_storeu_ps(at + LANES, _mm256_unpackhi_ps(weights, seen));
        }
    }
}

WITH_AVX2 static void softmax_avx2(float* scores, int count) { softmax_of(scores, count); }

WITH_AVX2 static int gather_avx2(float* gradients, int count, float* totals, float* squares, float negligible,
                                 Block* active, const Block* blocks, float* steps) {
    return gather_into(gradients, count, totals, squares, negligible, active, blocks, steps);
}
#endif

// Each lane of `sums` becomes that of `start` plus its weights under all keys. `room` holds a block for each key.
static inline void sum(const Table& table, const Block* blocks, int count, Keys keys, Keys coming, const float* start,
                       float* sums, float* room) {
#ifdef WITH_AVX2
    if (table.avx2) return sum_avx2(table, blocks, count, keys, coming, start, sums, (__m256i_u*)room);
#endif
    for (int b = 0; b < count; b++) {
        fetch_ahead(table, blocks, count, b, keys, coming);
        for (uint32_t left = blocks[b].used; left; left &= left - 1) {
            uint32_t lane = __builtin_ctz(left), index = blocks[b].first + lane;
            float total = start[LANES * b + lane];
            for (int k = 0; k < keys.count; k++) total += table.data[table.stride * (keys.values[k] ^ index)];
            sums[LANES * b + lane] = total;
        }
    }
}

// AdaGrad's step for one weight, from the sum of some gradients and the sum of their squares.
INLINE void update_one(const Table& table, size_t index, float total, float square, float rate, float inertia) {
    float* at = table.data + 2 * index;
    at[1] += square;
    at[0] += total * rate / sqrtf(at[1] + inertia);
}

// The same for each lane under each key. Without `squares`, each total is a single gradient.
static inline void update(const Table& table, const Block* blocks, int count, Keys keys, const float* totals,
                          const float* squares, float rate, float inertia) {
#ifdef WITH_AVX2
    if (table.avx2) return update_avx2(table, blocks, count, keys, totals, squares, rate, inertia);
#endif
    for (int b = 0; b < count; b++) {
        if (b + BLOCKS_AHEAD < count) fetch(table, keys, blocks[b + BLOCKS_AHEAD].first);
        for (int k = 0; k < keys.count; k++) {
            for (uint32_t left = blocks[b].used; left; left &= left - 1) {
                uint32_t lane = __builtin_ctz(left);
                float total = totals[LANES * b + lane], square = squares ? squares[LANES * b + lane] : total * total;
                if (square != 0 || total != 0) {
                    update_one(table, keys.values[k] ^ (blocks[b].first + lane), total, square, rate, inertia);
                }
            }
        }
    }
}

// In place. `scores` has room for whole blocks.
static inline void softmax(const Table& table, float* scores, int count) {
#ifdef WITH_AVX2
    if (table.avx2) return softmax_avx2(scores, count);
#endif
    softmax_of(scores, count);
}

// Move `gradients` into `totals` and `squares`. Lists the blocks that have one above `negligible` in `active`, with
// those gradients alone in `steps`, and returns their number.
static inline int gather(const Table& table, float* gradients, int count, float* totals, float* squares,
                         float negligible, Block* active, const Block* blocks, float* steps) {
#ifdef WITH_AVX2
    if (table.avx2) return gather_avx2(gradients, count, totals, squares, negligible, active, blocks, steps);
#endif
    return gather_into(gradients, count, totals, squares, negligible, active, blocks, steps);
}

}  // namespace blocks

#undef INLINE
#undef WITH_AVX2
