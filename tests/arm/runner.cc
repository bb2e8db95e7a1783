// The CPU kernels as a program that takes calls on its standard input, so that they can run where
// there is no Python: under an emulator. tests/arm/remote.py describes the messages.
#include <cstdio>
#include <map>
#include <vector>

#include "cpu/device.h"
#include "handlers.h"

namespace simuli {
namespace {

struct Binding {
  using Device = CpuDevice;

  template <void (*kOperation)(Device&, Buffers&)>
  static ffi::Error handler(Buffers buffers) {
    Device device = {Workers(2, [](std::function<void()> task) { std::thread(task).detach(); })};
    return guarded(kOperation, device, buffers);
  }
};

template <class T>
std::vector<T> read(size_t count) {
  std::vector<T> items(count);
  if (std::fread(items.data(), sizeof(T), count, stdin) != count) std::exit(0);
  return items;
}

int64_t read_number() { return read<int64_t>(1)[0]; }

struct Array {
  XLA_FFI_Buffer buffer = {XLA_FFI_Buffer_STRUCT_SIZE};
  std::vector<int64_t> shape;
  std::vector<char> bytes;
  size_t size;
};

// XLA_FFI_Args or XLA_FFI_Rets, with what they point to.
template <class List, class Kind>
struct Arrays {
  std::vector<Array> arrays;
  std::vector<Kind> kinds;
  std::vector<void*> pointers;
  List list;

  template <class Place>
  Arrays(Kind kind, Place place) : arrays(read_number()), kinds(arrays.size(), kind) {
    for (Array& array : arrays) {
      array.buffer.dtype = XLA_FFI_DataType(read_number());
      array.shape = read<int64_t>(array.buffer.rank = read_number());
      array.buffer.dims = array.shape.data(), array.size = read_number();
      array.buffer.data = place(array);
      pointers.push_back(&array.buffer);
    }
    list = {sizeof list, nullptr, int64_t(arrays.size()), kinds.data(), pointers.data()};
  }
};

void serve(const std::map<std::string, ffi::Error (*)(Buffers)>& handlers) {
  const std::vector<char> name = read<char>(read_number());
  Arrays<XLA_FFI_Args, XLA_FFI_ArgType> in(XLA_FFI_ArgType_BUFFER, [](Array& array) {
    return (array.bytes = read<char>(array.size)).data();
  });
  Arrays<XLA_FFI_Rets, XLA_FFI_RetType> out(XLA_FFI_RetType_BUFFER, [&](Array& array) {
    const int64_t alias = read_number();
    array.bytes.assign(array.size, -1);  // NaN, or a wild index
    return (alias < 0 ? array : in.arrays.at(alias)).bytes.data();
  });
  const ffi::Error error = handlers.at({name.begin(), name.end()})(
      Buffers(ffi::RemainingArgs(&in.list, 0), ffi::RemainingRets(&out.list, 0)));
  const std::string message = error.failure() ? error.message() : "";
  const int64_t length = message.size();
  std::fwrite(&length, sizeof length, 1, stdout), std::fputs(message.c_str(), stdout);
  for (const Array& array : out.arrays) std::fwrite(array.buffer.data, 1, array.size, stdout);
  std::fflush(stdout);
}

}  // namespace
}  // namespace simuli

int main() {
  using namespace simuli;
  std::map<std::string, ffi::Error (*)(Buffers)> handlers;
  for_each_handler<Binding>([&](const char* name, auto* handler) { handlers[name] = handler; });
  for (;;) serve(handlers);
}
