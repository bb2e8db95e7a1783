// Stage 3 for a square of pixels. It is cut into strips a vector wide, and each Gaussian is stepped
// down the rows of each strip that lie in its outline.
#pragma once

#include "core/conics.h"
#include "cpu/binning.h"

namespace simuli {

// A wider strip would waste its lanes on small Gaussians, so a longer vector takes two lines.
constexpr int kStripPixels = std::min(kWidth, 8), kRowLines = kWidth / kStripPixels;
constexpr int kStrips = kSquarePixels / kStripPixels, kStripRows = kSquarePixels / kRowLines;

// Each lane's place in its row of a strip.
SIMULI_FN Floats lane_columns() { return as_float(Lanes<Floats>::iota().raw % kStripPixels); }
SIMULI_FN Floats lane_lines() { return as_float(Lanes<Floats>::iota().raw / kStripPixels); }

template <class F>
struct FlatRay {
  F u, v, time, near;

  SIMULI_FN Ray<F> ray() const { return {{0.f, 0.f, 0.f}, {u, v, 1.f}, time, near}; }
};

// An entry's number in the bits of a float, which is never so small as to be flushed to zero.
constexpr int32_t kFirstMark = 1 << 29;
SIMULI_FN Floats mark_of(Ints entry) { return float_with_bits(entry + kFirstMark); }
SIMULI_FN RawInts entry_of(Floats mark) { return RawInts(mark.raw) - kFirstMark; }

template <class F>
struct Light {
  F transmittance;
  Vec3<F> colour;
  F median;  // the mark of the entry that more than half of the light last reached
};

struct Square {
  int32_t left, top, width, height;  // in the image, which may cut it short
  RayPlanes stated, turned;
  FlatRay<Floats> rays[kStrips][kStripRows];
  Light<Floats> lights[kStrips][kStripRows];
  uint32_t open[kStrips];  // a bit for each row in which some ray goes on
};

// The planes stand in for the rays where no Gaussian could tell, as reading them takes longer.
SIMULI_FN void start_square(const Frame& frame, int32_t image_width, Square& square) {
  const RayPlanes stated = square.stated;
  const RayPlanes turned = square.turned = stated.turned(frame.settings->spin);
  const Vec3<Floats> spin = splat3<Floats>(frame.settings->spin);
  const float unseen = 0.5f * kFitTolerance * frame.settings->blur;
  for (int row = 0; row < kStripRows; ++row) {
    for (int strip = 0; strip < kStrips; ++strip) {
      const Floats x = lane_columns() + as_float(strip * kStripPixels);
      const Floats y = lane_lines() + as_float(row * kRowLines), zero = 0.f;
      const Mask is_real = (x < as_float(square.width)) & (y < as_float(square.height));
      square.lights[strip][row] = {only(is_real, 1.f), {zero, zero, zero}, mark_of(0)};
      if (stated.misfit < unseen) {
        Vec3<Floats> p = (turned.misfit < unseen ? turned : stated).at(x, y);
        if (!(turned.misfit < unseen)) {
          const Vec3<Floats> d = turn<Floats>({p.x, p.y, 1.f}, spin * p.z);
          p.x = d.x * inverse(d.z), p.y = d.y * inverse(d.z);
        }
        square.rays[strip][row] = {p.x, p.y, p.z,
                                   kNear * inverse_root(1.f + p.x * p.x + p.y * p.y)};
        continue;
      }
      const Ints index = (cell_of(y, square.height) + square.top) * image_width +
                         cell_of(x, square.width) + square.left;
      const Ray<Floats> ray =
          load_ray<Floats>(frame.rays, frame.settings->spin, index, Bundle::kFlat);
      square.rays[strip][row] = {ray.direction.x, ray.direction.y, ray.time, ray.near};
    }
  }
  std::fill_n(square.open, kStrips, ~0u >> (32 - kStripRows));
}

// What a Gaussian leaves on the pixels that it meets.
template <class F>
struct Ink {
  Vec3<F> colour;
  F opacity, mark;
  F reach;  // squared, as `quick_bell` takes it
};

// A vector of a square's Gaussians, ready to be drawn. A stroke is one of them in one strip.
struct Strokes {
  Fit<Floats> fit;
  Ink<Floats> ink;
  int32_t rows[kStrips * kWidth];  // of each stroke, a bit for each row that it may touch
  uint64_t wanted, fitted;         // a bit for each stroke
};

SIMULI_FN void prepare(const Workspace& workspace, const Square& square, const Pair* pairs,
                       int count, Strokes& strokes) {
  int32_t indices[kWidth];
  for (int lane = 0; lane < kWidth; ++lane) indices[lane] = pairs[std::min(lane, count - 1)].entry;
  const Entry<Floats> entry =
      gather_records<28>(workspace.entry(0), [&](int lane) { return indices[lane]; });
  const Splat<Floats>& splat = entry.splat;
  const auto extent = [&](ChartPoint<float> to) {
    return extent_under(square.stated, to, entry.footprint, entry.ellipsoid < 0.f);
  };
  const Extent<Floats> columns = extent(square.stated.to_x()), lines = extent(square.stated.to_y());
  const Fit<Floats> fit = fit_of(splat, square.turned, columns, lines);
  strokes.fit = fit;
  strokes.ink = {splat.features, splat.opacity, mark_of(Lanes<Floats>::load(indices)),
                 splat.reach_squared * splat.sharpness * kBellScale};
  const Outline<Floats> outline(splat, fit, columns, lines);
  strokes.wanted = strokes.fitted = 0;
#pragma GCC unroll 4
  for (int strip = 0; strip < kStrips; ++strip) {
    const auto [first, last] =
        outline.rows_between(strip * kStripPixels, (strip + 1) * kStripPixels - 1);
    const auto row = [](Floats line) { return cell_of(line * (1.f / kRowLines), kStripRows); };
    const Ints rows = bits_between(row(first), row(last)).raw & int32_t(square.open[strip]);
    store(strokes.rows + strip * kWidth, rows);
    const uint64_t own = bits(first <= last) & ~bits(equal(rows, 0)) & first_lanes(count);
    strokes.wanted |= own << strip * kWidth;
    strokes.fitted |= (own & bits(fit.serves())) << strip * kWidth;
  }
}

// From a ray's distance to its colour is one long chain of dependent operations. So three rows of
// a stroke are under way at once, each at another stage: its distance, its alpha and its blending.
SIMULI_FN Floats alpha_at(const Ink<Floats>& ink, Floats distance) {
  return only(distance <= ink.reach, lesser(quick_bell(distance) * ink.opacity, kMaxAlpha));
}

// A fitted stroke that is under way.
struct Stepping {
  Stepper<Floats> above, below;
  Floats alpha, distance;

  SIMULI_FN Floats next() {
    const Floats quotient = quick_quotient(above.value, below.value);
    above.advance(), below.advance();
    return quotient;
  }
};

// Where the fit does not serve, each ray has met the Gaussian itself.
struct Listed {
  const Floats* rest;
  Floats alpha, distance;

  SIMULI_FN Floats next() { return *rest++; }
};

SIMULI_FN Stepping stepping(const Strokes& strokes, int stroke) {
  const Fit<Floats> fit = broadcast(lane_of(strokes.fit, stroke % kWidth));
  const Floats x = lane_columns() + as_float(Ints(stroke / kWidth * kStripPixels)) - fit.x;
  const Floats y =
      lane_lines() + as_float(Ints(__builtin_ctz(strokes.rows[stroke]) * kRowLines)) - fit.y;
  Stepping s = {fit.above.down_from(x, y, kRowLines), fit.below.down_from(x, y, kRowLines)};
  s.alpha = s.next(), s.distance = s.next();
  return s;
}

// `room` is for two more than `count` rows.
SIMULI_FN Listed listed(const Splat<Floats>& splat, const FlatRay<Floats>* rays, int count,
                        Floats* room) {
  const Floats scale = splat.sharpness * kBellScale;
  for (int i = 0; i < count; ++i) {
    const Passing<Floats> p = passing(splat, rays[i].ray(), Bundle::kFlat);
    const Mask is_ahead = p.range > rays[i].near * p.norm;
    room[i] = quick_quotient(select(is_ahead, p.distance_squared * scale, p.norm), p.norm);
  }
  room[count] = room[count + 1] = 0.f;
  return {room + 2, room[0], room[1]};
}

template <class Rows>
SIMULI_FN void blend_down(const Ink<Floats>& ink, Rows rows, float end_at, Light<Floats>* light,
                          int count) {
  rows.alpha = alpha_at(ink, rows.alpha);
  do {
    const Floats before = light->transmittance, weight = rows.alpha * only(before > end_at, before);
    light->transmittance = before - weight;
    light->colour += ink.colour * weight;
    light->median = select(before > 0.5f, ink.mark, light->median);
    rows.alpha = alpha_at(ink, rows.distance), rows.distance = rows.next();
  } while (++light, --count);
}

SIMULI_FN uint32_t open_rows(const Light<Floats>* lights, float end_at) {
  uint32_t open = 0;
#pragma GCC unroll 32
  for (int row = kStripRows - 1; row >= 0; --row) {
    open += open + any(lights[row].transmittance > end_at);
  }
  return open;
}

SIMULI_FN void composite_square(const Frame& frame, const Workspace& workspace,
                                const SortedPairs& list, Square& square, Desk& desk) {
  constexpr int kLookEvery = 2 * kStrips * kStripRows;  // rows drawn, for those that have ended
  const float end_at = frame.settings->min_transmittance;
  int64_t evaluated = 0, unfitted = 0, looked = 0;
  for (size_t start = 0; start < list.count; start += kWidth) {
    for (size_t i = start + 2 * kWidth; i < start + 3 * kWidth; ++i) {
      const Entry<float>* later = workspace.entry(list.pairs[std::min(i, list.count - 1)].entry);
      __builtin_prefetch(later), __builtin_prefetch(&later->footprint);
    }
    Strokes strokes;
    prepare(workspace, square, list.pairs + start, std::min<size_t>(kWidth, list.count - start),
            strokes);
    Stepping started[kStrips * kWidth], *next = started;
    for_each_bit(strokes.fitted, [&](int stroke) { *next++ = stepping(strokes, stroke); });
    next = started;
    for_each_bit(strokes.wanted, [&](unsigned stroke) {
      const uint32_t rows = strokes.rows[stroke], strip = stroke / kWidth, lane = stroke % kWidth;
      const int first = __builtin_ctz(rows), count = 32 - __builtin_clz(rows) - first;
      const auto blend = [&](const auto& own) {
        blend_down(broadcast(lane_of(strokes.ink, lane)), own, end_at, square.lights[strip] + first,
                   count);
      };
      evaluated += count;
      if (strokes.fitted >> stroke & 1) return blend(*next++);
      Floats room[kStripRows + 2];
      const Splat<float>& splat = workspace.entry(list.pairs[start + lane].entry)->splat;
      blend(listed(broadcast(splat), square.rays[strip] + first, count, room));
      unfitted += count;
    });
    if (evaluated < looked + kLookEvery) continue;
    looked = evaluated;
    uint32_t any_open = 0;
    for (int strip = 0; strip < kStrips; ++strip) {
      any_open |= square.open[strip] = open_rows(square.lights[strip], end_at);
    }
    if (!any_open) break;
  }
  desk.evaluated += evaluated * kWidth, desk.fitted += (evaluated - unfitted) * kWidth;
}

}  // namespace simuli
