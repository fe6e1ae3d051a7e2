"""test_host_loss.py over an RBD image of a real Ceph. `make check-ceph` runs this."""

from cluster import Cluster
from support.host_loss import BACKING_SIZE, HostLoss, in_place
from support.remote import NbdServer


def test_an_rbd_image_is_taken_over_as_it_was_at_one_moment(lab):
    cluster = Cluster(lab)
    image = cluster.make_image("disk", BACKING_SIZE)
    gateway = lab.cleanup.enter_context(NbdServer(lab.dir / "qemu-nbd", image))
    loss = HostLoss(lab, gateway.plugin())
    loss.work_until_killed(in_place)
    # qemu-nbd goes with the host, and with it whatever librbd had not yet sent.
    gateway.stop()
    cluster.break_locks("disk")
    gateway.start()
    loss.recover()
