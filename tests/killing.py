"""SIGKILLs of a daemon under load, and of its producer. Run as a program, this is that producer."""

import signal
import subprocess
import sys
import time

import numpy as np

from stopwise import Client

KEYS = [f"{kind}-{number}" for kind in ("watch", "random") for number in range(25)]
ROUNDS = 4  # values of each key in a batch
AHEAD = 20  # batches between flushes


def batch(number):
    values = np.random.default_rng(number).normal(1.5 * np.sin(number / 9), 1, len(KEYS) * ROUNDS)
    return {"keys": KEYS * ROUNDS, "values": values.tolist(), "times": [float(number)] * len(values)}


def undisturbed(policy, count):
    from stopwise import Detector, Policy

    detector = Detector(Policy.load(policy))
    return [d.as_dict() for number in range(1, count + 1) for d in detector.update_many(*batch(number).values())]


def kill_under_load(daemon, kills):
    """Kill the daemon so often, and the producer after every second time. Returns the number of batches stored."""
    from running import wait_for

    command = [sys.executable, __file__, daemon.router]
    producer = subprocess.Popen(command)
    try:
        for number, pause in enumerate(np.random.default_rng(0).uniform(0, 0.05, kills)):
            wait_for(lambda: daemon.metric("observations_total"))
            time.sleep(pause)
            if number % 2:
                producer.kill()
                producer.wait()
                producer = subprocess.Popen(command)
            daemon.stop(signal.SIGKILL)
            daemon.start()
        assert producer.poll() is None
    finally:
        producer.kill()
        producer.wait()
    with Client(daemon.router, producer="load") as client:
        return _stored_batches(client)


def _stored_batches(client):
    client.send("random-fence", None)  # which takes the name over, so that nothing of an earlier producer can follow
    return client.ask("status", key=KEYS[0])["position"] // ROUNDS if client.ask("known", keys=KEYS)["known"][0] else 0


if __name__ == "__main__":
    with Client(sys.argv[1], producer="load", timeout=120) as producer:
        sent = _stored_batches(producer)
        while True:
            for number in range(sent + 1, sent + 1 + AHEAD):
                producer.send_many(*batch(number).values())
            sent += AHEAD
            producer.flush()
