// One magnifier for all cards: wherever one picture is pointed at, each shows that place pixel for pixel.

const STEP = 0.05;
const KEYS = { ArrowLeft: [-STEP, 0], ArrowRight: [STEP, 0], ArrowUp: [0, -STEP], ArrowDown: [0, STEP] };

export function magnify(gallery) {
  let place = [0.5, 0.5];
  const moveTo = (shares) => {
    place = shares.map((share) => Math.min(Math.max(share, 0), 1));
    gallery.style.setProperty("--place", place.map((share) => `${100 * share}%`).join(" "));
    gallery.classList.add("magnified");
  };
  const follow = ({ target, clientX, clientY }) => {
    if (!target.matches(".picture img")) return gallery.classList.remove("magnified");
    const box = target.getBoundingClientRect();
    return moveTo([(clientX - box.left) / box.width, (clientY - box.top) / box.height]);
  };
  gallery.addEventListener("pointermove", follow);
  gallery.addEventListener("pointerdown", follow);
  gallery.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && gallery.classList.remove("magnified"));
  gallery.addEventListener("focusout", () => gallery.classList.remove("magnified"));
  gallery.addEventListener("keydown", (event) => {
    if (!KEYS[event.key] || !event.target.matches(".picture img")) return;
    event.preventDefault();
    moveTo(place.map((share, axis) => share + KEYS[event.key][axis]));
  });
}
