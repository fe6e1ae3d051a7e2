#include "tools/nbd_client.h"

namespace bcache {

void CloseNbd::operator()(nbd_handle* handle) const {
  nbd_shutdown(handle, 0);
  nbd_close(handle);
}

Result<NbdHandle> connect_to_nbd(const std::string& uri, const Progress& progress) {
  constexpr int kPollMilliseconds = 100;
  NbdHandle nbd(nbd_create());
  TRY(nbd_outcome(nbd ? 0 : -1));
  // The URI is the user's own, and may name a file of TLS keys.
  TRY(nbd_outcome(nbd_set_uri_allow_local_file(nbd.get(), true)));
  // libnbd's message may quote the URI, password and all.
  if (nbd_aio_connect_uri(nbd.get(), uri.c_str()) == -1) {
    if (nbd_get_errno() != EINVAL && nbd_get_errno() != ENOTSUP)
      return Error::from_errno(nbd_get_errno(), "connecting");
    return Error{EIO, "expected a URI such as nbd://HOST/NAME or nbd+unix:///NAME?socket=PATH"};
  }
  while (nbd_aio_is_connecting(nbd.get()) == 1) {
    if (progress && !progress(0_B, 0_B)) return Error{ECANCELED, "it was cancelled"};
    const int polled = nbd_poll(nbd.get(), kPollMilliseconds);
    if (polled == -1 && nbd_get_errno() != EINTR) return nbd_outcome(polled).error();
  }
  if (nbd_aio_is_ready(nbd.get()) != 1) return Error{EIO, "the server closed the connection"};
  return nbd;
}

Status nbd_outcome(int64_t result) {
  if (result != -1) return {};
  return Error{EIO, nbd_get_error()};
}

}  // namespace bcache
