// The end of the backward pass on a CPU: from each pair's gradient to each row's and each body's.
#pragma once

#include "cpu/binning.h"

namespace simuli {

inline void clear_rows(const Frame& frame, const GaussianArrays<float>& out, int64_t begin,
                       int64_t count) {
  const auto clear = [&](float* p, int width) {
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
  // Lanes past `count` hold zeros or earlier rows' sums, and what they give is not used.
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
                                                  Chunk& chunk) {
  const int32_t begin = index * kChunkRows;
  clear_rows(frame, out, begin, std::min(kChunkRows, frame.count - begin));
  chunk.body_gradients.assign(frame.body_count, {});
  constexpr size_t kLookAhead = 16;
  const auto& gradients = chunk.gradients;
  int32_t rows[kWidth], waiting = 0;
  PairGradient sums[kWidth] = {};
  for (size_t entry = 0, pair = 0; entry < chunk.rows.size(); ++entry) {
    if (entry % kWidth == 0) prefetch_rows(frame, chunk.rows, entry + kWidth);
    PairGradient total = {};
    bool seen = false;
    for (; pair < chunk.pair_ends[entry]; ++pair) {
      if (pair + kLookAhead < gradients.size() && gradients[pair + kLookAhead]) {
        __builtin_prefetch(gradients[pair + kLookAhead]);
        __builtin_prefetch(&gradients[pair + kLookAhead]->tag);
      }
      if (!gradients[pair]) continue;
      for (int i = 0; i < 16; i += kWidth) {
        store(fields(total) + i, Lanes<Floats>::load(fields(total) + i) +
                                     Lanes<Floats>::load(fields(*gradients[pair]) + i));
      }
      total.tag += gradients[pair]->tag;
      seen = true;
    }
    rows[waiting] = chunk.rows[entry];
    sums[waiting] = total;
    waiting += seen;
    if (waiting == kWidth || (waiting > 0 && entry + 1 == chunk.rows.size())) {
      finish_rows(frame, out, rows, sums, std::exchange(waiting, 0), chunk);
    }
  }
}

inline void finish_gaussians(const Frame& frame, const GaussianArrays<float>& out,
                             const Workers& workers, Workspace& workspace) {
  const int32_t chunks = chunk_count(frame);
  workers.run(chunks, [&](int64_t chunk, int) {
    finish_chunk(frame, out, chunk, workspace.chunks[chunk]);
  });
  std::fill_n(out.bodies, frame.body_count * kBodySize, 0.f);
  for (int32_t chunk = 0; chunk < chunks && frame.body_count > 0; ++chunk) {
    const float* part = fields(workspace.chunks[chunk].body_gradients[0]);
    for (int32_t i = 0; i < frame.body_count * kBodySize; ++i) out.bodies[i] += part[i];
  }
}

}  // namespace simuli
