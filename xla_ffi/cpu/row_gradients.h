// The end of the backward pass on a CPU: from each pair's gradient to each row's and each body's.
#pragma once

#include "cpu/binning.h"

namespace simuli {

// Rows that nothing will touch again go round the cache.
inline void clear_rows(const Frame& frame, const GaussianArrays<float>& out, int64_t begin,
                       int64_t count, bool is_final) {
  const auto clear = [&](float* p, int width) {
    if (is_final) return stream_zeros(p + begin * width, count * width);
    std::fill_n(p + begin * width, count * width, 0.f);
  };
  clear(out.means, 3), clear(out.rotations, 4), clear(out.log_scales, 3);
  clear(out.opacity_logits, 1), clear(out.tags, 1), clear(out.harmonics, 3 * frame.coefficients);
}

// Writes each lane's triple to its row, in a table whose rows are `width` floats apart.
SIMULI_FN void put_triples(float* table, int64_t width, const int32_t* rows, int count,
                           const Vec3<Floats>& v) {
  float triples[3 * kWidth];
  store_triples(triples, v);
  for (int lane = 0; lane < count; ++lane)
    std::memcpy(table + width * rows[lane], triples + 3 * lane, 3 * sizeof(float));
}

// `count` rows, up to a vector of them, each with the sum of its pairs' gradients.
inline void finish_rows(const Frame& frame, const GaussianArrays<float>& out, const int32_t* rows,
                        const PairGradient* sums, int count, Chunk& chunk) {
  const Ints index = load_padded(rows, 0, count);
  const Ints lanes = Lanes<Floats>::iota();
  const Mask real = is_index<Floats>(lanes, count);
  SplatGradient<Floats> wide;
  // Lanes past `count` hold zeros, and what they give is not used.
  for (int i = 0; i < 16; i += kWidth) {
    for (int lane = 0; lane < kWidth; ++lane)
      fields(wide)[i + lane] = Lanes<Floats>::load(fields(sums[lane]) + i);
    transpose(fields(wide) + i);
  }
  wide.tag = gather(&sums->tag, lanes * kSplatGradientSize);

  const RowGradient<Floats> gradient =
      place_backward(frame, index, wide, [&](int k, const Vec3<Floats>& harmonic) {
        put_triples(out.harmonics + 3 * k, 3 * frame.coefficients, rows, count, harmonic);
      });
  put_triples(out.means, 3, rows, count, gradient.mean);
  put_triples(out.log_scales, 3, rows, count, gradient.log_scales);
  put_triples(out.rotations + 1, 4, rows, count, gradient.rotation.v);
  for (int lane = 0; lane < count; ++lane) {
    out.rotations[int64_t{4} * rows[lane]] = gradient.rotation.w.raw[lane];
    out.opacity_logits[rows[lane]] = gradient.opacity_logit.raw[lane];
    out.tags[rows[lane]] = gradient.tag.raw[lane];
  }

  const Ints bodies = gather(frame.body_of, index);
  for (uint32_t left = first_lanes(count); left;) {
    const int32_t body = bodies.raw[__builtin_ctz(left)];
    const Mask same = real & equal(bodies, body);
    Body<Floats> own;
    float* total = fields(chunk.body_gradients[body]);
    for (int i = 0; i < kBodySize; ++i)
      fields(own)[i] = select(same, fields(gradient.body)[i], 0.f);
    for (int i = 16; i < kBodySize; ++i) total[i] += sum(fields(own)[i]);
    for (int i = 0; i < 16; i += kWidth)
      store(total + i, Lanes<Floats>::load(total + i) + sum_each(fields(own) + i));
    left &= ~bits(same);
  }
}

__attribute__((flatten)) inline void finish_chunk(const Frame& frame,
                                                  const GaussianArrays<float>& out, int32_t index,
                                                  Chunk& chunk, Desk& desk) {
  const int32_t begin = index * kChunkRows;
  const KeptGradient** gradients = chunk.gradients.data();
  size_t count = 0;
  for (const KeptGradient* kept : chunk.gradients)
    gradients[count] = kept, count += kept != nullptr;
  clear_rows(frame, out, begin, std::min(kChunkRows, frame.count - begin), count == 0);
  chunk.body_gradients.assign(frame.body_count, {});
  if (count == 0) return;

  // A row's pairs follow one another. Their sum takes no branch, as their number is not foreseen.
  int32_t rows[kChunkRows], row = -1;
  PairGradient* sums = desk.sums.reserve(kChunkRows + kWidth);
  Floats total[16 / kWidth] = {};
  float tag = 0;
  for (size_t i = 0, last = SIZE_MAX; i < count; ++i) {
    const KeptGradient *later = gradients[std::min(i + 16, count - 1)], &kept = *gradients[i];
    __builtin_prefetch(later), __builtin_prefetch(&later->entry);
    const Mask is_same = equal(int32_t(kept.entry), int32_t(last));
    row += kept.entry != std::exchange(last, kept.entry);
    rows[row] = chunk.rows[kept.entry - begin];
    for (int k = 0; k < 16 / kWidth; ++k) {
      total[k] = only(is_same, total[k]) + Lanes<Floats>::load(fields(kept.gradient) + k * kWidth);
      store(fields(sums[row]) + k * kWidth, total[k]);
    }
    sums[row].tag = tag = first(only(is_same, tag)) + kept.gradient.tag;
  }
  const int32_t seen = row + 1;
  std::fill_n(sums + seen, kWidth, PairGradient{});
  for (int32_t start = 0; start < seen; start += kWidth) {
    prefetch_rows(frame, rows, start + 2 * kWidth, seen);
    finish_rows(frame, out, rows + start, sums + start, std::min(kWidth, seen - start), chunk);
  }
}

inline void finish_gaussians(const Frame& frame, const GaussianArrays<float>& out,
                             const Workers& workers, Workspace& workspace) {
  const int32_t chunks = chunk_count(frame);
  workers.run(chunks, [&](int64_t chunk, int worker) {
    finish_chunk(frame, out, chunk, workspace.chunks[chunk], workspace.desks[worker]);
  });
  std::fill_n(out.bodies, frame.body_count * kBodySize, 0.f);
  for (int32_t chunk = 0; chunk < chunks && frame.body_count > 0; ++chunk) {
    const float* part = fields(workspace.chunks[chunk].body_gradients[0]);
    for (int32_t i = 0; i < frame.body_count * kBodySize; ++i) out.bodies[i] += part[i];
  }
}

}  // namespace simuli
