// Sends observations to a daemon's --router endpoint, and sends again until each message is acknowledged.
// Run it with: npm install && node producer.js tcp://127.0.0.1:5555
import { randomUUID } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";
import { Dealer } from "zeromq";

const socket = new Dealer({ receiveTimeout: 1000, linger: 0 });
socket.connect(process.argv[2] ?? "tcp://127.0.0.1:5555");
const producer = `node-${randomUUID()}`;
let seq = 0;

async function send(observations) {
  const message = encode({ ...observations, producer, seq: ++seq });
  for (let attempt = 0; attempt < 30; attempt++) {
    await socket.send(message); // a repeated seq is acknowledged, and not applied again
    try {
      for (;;) {
        const reply = decode((await socket.receive())[0]);
        if (reply.ack === seq) return;
        if (reply.seq === seq && !reply.retry) throw new Error(reply.error);
      }
    } catch (error) {
      if (error.code !== "EAGAIN") throw error;
    }
  }
  throw new Error(`message ${seq} was not acknowledged`);
}

await send({ key: "db-1", value: 6, time: Date.now() / 1000 });
for (let minute = 0; minute < 20; minute++) {
  await send({ keys: ["db-1", "db-2"], values: [6.1, 7.5] });
}
console.log(`${seq} messages acknowledged`);
socket.close();
