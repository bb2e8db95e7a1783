// What one rendering call is given. simuli_jax/rendering/composite.py builds these arrays.
//
// All of it is in the sensor's frame at the frame's reference time, which is time zero.
#pragma once

#include <cstdint>

namespace simuli {

// The fixed cut-offs. simuli_jax/rendering/types.py holds the same.
constexpr float kMaxAlpha = 0.99f;
constexpr float kMaxDistanceSquared = 9.f;
constexpr float kNear = 0.2f;
constexpr float kMaxLogScale = 12.f;

constexpr int kPacketRays = 16;

// A rigid body's row: rotation (row-major), position, velocity, angular velocity.
constexpr int kBodyPosition = 9, kBodyVelocity = 12, kBodySpin = 15, kBodySize = 18;

// A frustum's rows: five outward unit normals, then its rays' first and last time.
constexpr int kFrustumPlanes = 5, kFrustumTimes = 15, kFrustumSize = 17;

// Tables that are read a vector at a time end in this many spare entries.
constexpr int kTablePadding = 16;

template <class T>
struct GaussianArrays {
  T* means;           // [count, 3], in the body's frame
  T* rotations;       // [count, 4], wxyz, any length
  T* log_scales;      // [count, 3]
  T* opacity_logits;  // [count]
  T* harmonics;       // [count, coefficients, 3]
  T* tags;            // [count], a fourth channel with no harmonics
  T* bodies;          // [body_count, kBodySize]
};

template <class T>
struct RayArrays {
  T* origins;     // [ray_count, 3]
  T* directions;  // [ray_count, 3], unit
  T* times;       // [ray_count]
};

// Per ray: sums over Gaussians weighted by alpha times transmittance, and the median.
template <class T>
struct ResultArrays {
  T* features;  // [ray_count, 3]
  T* tags;
  T* ranges;
  T* opacities;
  T* median_ranges;
};

// The plane in which rays are tiled: (x/z, y/z), or azimuth and the sine of elevation.
struct Chart {
  float spherical;
  float u_low, u_high, v_low, v_high;
  // A ray at (u, v) has a time within `time_slack` of time_at_zero + u time_per_u + v time_per_v.
  float time_at_zero, time_per_u, time_per_v, time_slack;
  float time_low, time_high;
  float centre[3];      // of the rays' origins; the chart is of the view from here
  float origin_radius;  // no ray starts farther than this from there

  constexpr float latest() const { return -time_low > time_high ? -time_low : time_high; }
  constexpr bool has_origins() const {
    return origin_radius > 0 || centre[0] != 0 || centre[1] != 0 || centre[2] != 0;
  }
};

struct Settings {
  float spin[3];  // the sensor's angular velocity, which turns each ray by its time
  float blur;     // radians: every deviation is widened, in quadrature, by this times distance
  float feature_floor;
  float pick_tags;  // if not zero, a ray takes the tag at its median range in place of the sum
  float aim_slack;  // radians: how far the rays may point from those that were tiled
  float min_alpha;  // a fainter hit does not count
  float min_transmittance;  // a ray ends here
  float order_from[3];      // Gaussians are drawn by their centres' distances from this point
};

// Tiles are numbered column by column. A tile's rays come in packets of kPacketRays.
struct Tiling {
  const Chart* chart;
  const int32_t* slots;           // [packets, kPacketRays]: a ray's index, or -1
  const int32_t* first_packet;    // [columns, rows + 1]
  const int32_t* row_of_cell;     // [cell_rows, ends]: the tile rows of each row of culling cells
  const int32_t* column_of_cell;  // [cell_columns, ends]
  const int32_t* occupancy;       // [cell_rows + 1, cell_columns + 1]: summed-area table of rays
  const float* boxes;             // [4, packets + padding]: centre and half size in the chart
  const float* frusta;            // [kFrustumSize, 1 + columns + tiles + packets + padding]
  int32_t rows, columns, packets, cell_rows, cell_columns;
  int32_t ends;  // two, a first and a last, where tiles do not lie along the chart's axes; else one

  constexpr int32_t tiles() const { return rows * columns; }
  constexpr int64_t box_stride() const { return packets + kTablePadding; }
  constexpr int32_t column_frusta() const { return 1; }
  constexpr int32_t tile_frusta() const { return 1 + columns; }
  constexpr int32_t packet_frusta() const { return 1 + columns + tiles(); }
  constexpr int64_t frustum_stride() const { return packet_frusta() + box_stride(); }
};

struct Frame {
  GaussianArrays<const float> gaussians;
  const int32_t* body_of;  // [count]; a row with no such body is dead
  RayArrays<const float> rays;
  const Settings* settings;
  Tiling tiling;
  int32_t count, coefficients, body_count, ray_count;
};

// What the forward pass leaves for the backward one, so that it need not sort again. The CPU keeps
// its lists itself and leaves their number; a GPU has no memory between calls, and leaves the
// lists.
template <class T>
struct Ticket {
  T* words;  // null when no backward pass follows
  int32_t size;
};

struct Backward {
  ResultArrays<const float> results, cotangents;
  Ticket<const int32_t> ticket;
  GaussianArrays<float> gaussians;
  RayArrays<float> rays;  // for the rays as turned; null when not wanted
};

}  // namespace simuli
