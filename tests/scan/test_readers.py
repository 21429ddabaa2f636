import threading
import time

from gbc_cli.scan.readers import ReaderPool


def test_a_thread_stays_at_work_after_one_quick_frame():
    begun, done, together = set(), [], threading.Barrier(2, timeout=10)

    def decode(frame):
        if threading.get_ident() in begun:
            time.sleep(0.002)
        begun.add(threading.get_ident())
        if frame >= 38:
            together.wait()
        done.append(frame)

    ReaderPool(2).spread(decode, 40)
    assert sorted(done) == list(range(40))
    assert len(begun) == 2
