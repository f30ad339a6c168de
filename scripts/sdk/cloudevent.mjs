// Reads one HTTP request as JSON from stdin, and prints what CloudEvents' JavaScript SDK makes of it.
import { text } from "node:stream/consumers";
import { HTTP } from "cloudevents";

const event = HTTP.toEvent(JSON.parse(await text(process.stdin)));
event.validate();
console.log(JSON.stringify(event));
