// Driving by hand, only while something is held: the pad, the arrow keys, or a gamepad's first button.
const KEYS = { ArrowUp: [1, 0], ArrowDown: [-1, 0], ArrowLeft: [0, 1], ArrowRight: [0, -1] };
const SEND_EVERY_MS = 70;

export function driveByHand(send) {
  const pad = document.getElementById("pad"), knob = document.getElementById("knob"), keys = new Set();
  let finger = null, driving = false;
  const limited = value => Math.min(Math.max(value, -1), 1);

  pad.onpointerdown = pad.onpointermove = event => {
    if (event.type === "pointerdown") pad.setPointerCapture(event.pointerId);
    else if (!finger) return;
    const { left, top, width } = pad.getBoundingClientRect(), radius = width / 2;
    finger = [(top + radius - event.clientY) / radius, (left + radius - event.clientX) / radius];
  };
  pad.onpointerup = pad.onpointercancel = () => finger = null;
  onkeydown = event => {
    if (event.target.matches("input, select")) return;
    if (event.key === " ") send({ action: "stop" });
    if (event.key in KEYS) keys.add(event.key);
    if (event.key === " " || event.key in KEYS) event.preventDefault();
  };
  onkeyup = event => keys.delete(event.key);
  onblur = () => { keys.clear(); finger = null; };

  function held() {
    const gamepad = [...navigator.getGamepads?.() ?? []].find(each => each?.buttons[0].pressed);
    if (document.hidden) return null;
    if (keys.size) return [...keys].reduce(([a, b], key) => [a + KEYS[key][0] / 2, b + KEYS[key][1]], [0, 0]);
    return finger ?? (gamepad ? [-gamepad.axes[1], -gamepad.axes[0]] : null);
  }

  setInterval(() => {
    const hand = held(), [forward, left] = (hand ?? [0, 0]).map(limited);
    knob.style.translate = `${-36 * left}px ${-36 * forward}px`;
    if (hand || driving) send({ action: "steer", forward, left });
    // Only as it is taken hold of, so that a STOP from anyone lasts until it is let go.
    if (hand && !driving) send({ action: "arm" });
    driving = Boolean(hand);
  }, SEND_EVERY_MS);
}
