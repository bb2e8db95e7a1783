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

// `count` rows, up to a vector of them, each with the sum of its pairs' gradients.
inline void finish_rows(const Frame& frame, const GaussianArrays<float>& out, const int32_t* rows,
                        const PairGradient* sums, int count, Chunk& chunk) {
  const Ints index = load_padded(rows, 0, count);
  const Ints lanes = Lanes<Floats>::iota();
  const Mask real = is_index<Floats>(lanes, count);
  SplatGradient<Floats> wide;
  const Ints at = select(real, lanes, Ints(0)) * kSplatGradientSize;
  for (int i = 0; i < kSplatGradientSize; ++i) fields(wide)[i] = gather(fields(*sums) + i, at);

  const RowGradient<Floats> gradient =
      place_backward(frame, index, wide, [&](int k, const Vec3<Floats>& harmonic) {
        for (int lane = 0; lane < count; ++lane) {
          store3(out.harmonics, int64_t{rows[lane]} * frame.coefficients + k,
                 lane_of(harmonic, lane));
        }
      });
  for (int lane = 0; lane < count; ++lane) store_row(out, rows[lane], lane_of(gradient, lane));

  const Ints bodies = gather(frame.body_of, index);
  for (uint32_t left = first_lanes(count); left;) {
    const int32_t body = bodies.raw[__builtin_ctz(left)];
    const Mask same = real & equal(bodies, body);
    for (int i = 0; i < kBodySize; ++i) {
      fields(chunk.body_gradients[body])[i] += sum(select(same, fields(gradient.body)[i], 0.f));
    }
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
  PairGradient sums[kWidth];
  for (size_t entry = 0, pair = 0; entry < chunk.rows.size(); ++entry) {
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
