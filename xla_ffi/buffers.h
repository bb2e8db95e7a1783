// Reads a call's buffers in order, and refuses any of the wrong type or shape.
#pragma once

#include <initializer_list>
#include <stdexcept>
#include <string>

#include "xla/ffi/api/ffi.h"

namespace simuli {

namespace ffi = xla::ffi;

// A dimension: either known, or a variable that the first buffer to name it fills in.
struct Size {
  int64_t known = 0;
  int32_t* variable = nullptr;
  bool is_rest = false;

  Size(int64_t value) : known(value) {}
  Size(int32_t* to_fill) : variable(to_fill) {}

  // All the axes that remain, taken as one. Reshaping in XLA would copy a buffer updated in place.
  static Size rest(Size size) {
    size.is_rest = true;
    return size;
  }
};

class Buffers {
 public:
  using Shape = std::initializer_list<Size>;

  Buffers(ffi::RemainingArgs arguments, ffi::RemainingRets results)
      : arguments_(arguments), results_(results) {}

  template <class T = float>
  const T* in(const char* name, Shape shape) {
    auto buffer = arguments_.get<ffi::AnyBuffer>(next_argument_++);
    require(buffer.has_value(), name, "is missing");
    return checked<T>(name, *buffer, shape);
  }

  template <class T = float>
  T* out(const char* name, Shape shape) {
    auto buffer = results_.get<ffi::AnyBuffer>(next_result_++);
    require(buffer.has_value(), name, "is missing from the results");
    return checked<T>(name, **buffer, shape);
  }

  // A record of floats.
  template <class Record>
  const Record* in_record(const char* name) {
    return reinterpret_cast<const Record*>(in(name, {sizeof(Record) / sizeof(float)}));
  }

  // A result that must be the next argument's own memory.
  float* in_place(const char* name, Shape shape) {
    const float* given = in(name, shape);
    float* result = out(name, shape);
    require(given == result, name, "must be aliased to its result");
    return result;
  }

  bool has_more_results() const { return next_result_ < results_.size(); }

  static void require(bool holds, const char* name, const std::string& problem) {
    if (!holds) throw std::invalid_argument(std::string(name) + " " + problem);
  }

 private:
  template <class T>
  static T* checked(const char* name, const ffi::AnyBuffer& buffer, Shape shape) {
    constexpr bool kFloat = std::is_same_v<T, float>, kByte = std::is_same_v<T, uint8_t>;
    require(buffer.element_type() == (kFloat  ? ffi::F32
                                      : kByte ? ffi::U8
                                              : ffi::S32),
            name,
            std::string("must be ") + (kFloat  ? "float32"
                                       : kByte ? "uint8"
                                               : "int32"));
    const auto dimensions = buffer.dimensions();
    const bool open_ended = std::prev(shape.end())->is_rest;
    require(open_ended ? dimensions.size() + 1 >= shape.size() : dimensions.size() == shape.size(),
            name, "has the wrong number of axes");
    // The kernels index with 32 bits, and round counts up to whole chunks.
    constexpr int64_t kLimit = INT32_MAX - (1 << 20);
    require(int64_t(buffer.element_count()) <= kLimit, name, "has 2^31 elements or more");
    size_t axis = 0;
    for (const Size& size : shape) {
      int64_t found = size.is_rest ? 1 : dimensions[axis++];
      while (size.is_rest && axis < dimensions.size()) found *= dimensions[axis++];
      require(found <= kLimit, name, "has an axis of 2^31 or more");
      if (size.variable) {
        *size.variable = int32_t(found);
      } else if (found != size.known) {
        require(false, name,
                "has an axis of " + std::to_string(found) + " where " + std::to_string(size.known) +
                    " is needed");
      }
    }
    return static_cast<T*>(buffer.untyped_data());
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  size_t next_argument_ = 0, next_result_ = 0;
};

}  // namespace simuli
