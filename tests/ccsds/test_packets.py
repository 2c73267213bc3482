"""Space Packets into frames and out again."""

import random
from itertools import accumulate

import farlink
import pytest
from farlink import AosHeader, TmHeader
from spacepackets.ccsds.spacepacket import PacketType, SpacePacketHeader

from tests.support import run_cli

BARE = {"code": "uncoded", "symbols": "frames", "frame_bytes": 100}


def some_packets(count, seed=0, apids=(0, 5, 1200)):
    rng, packets = random.Random(seed), []
    for number in range(count):
        data = rng.randbytes(rng.choice([1, 2, 30, 86, 87, 400]))
        packets.append(bytes(SpacePacketHeader(PacketType.TM, rng.choice(apids), number, len(data) - 1).pack()) + data)
    return packets


def frames_of(packets, **options):
    stream = farlink.frame(b"".join(packets), packets=True, **BARE, **options)
    return [stream[start : start + 100] for start in range(0, len(stream), 100)]


@pytest.mark.parametrize("crc", [True, False])
@pytest.mark.parametrize("ocf", [True, False])
@pytest.mark.parametrize("kind", [{"tm": True}, {"aos": True}, {"aos": True, "insert_zone": 9}])
def test_packets_come_back_with_the_layout_found_by_trial(kind, ocf, crc):
    packets = some_packets(60)
    stream = b"".join(frames_of(packets, ocf=ocf, crc=crc, **kind))
    assert farlink.deframe(stream).packets == farlink.deframe(stream, packets=True, **BARE).packets == packets
    framer = farlink.Framer(packets=True, ocf=ocf, crc=crc, **BARE, **kind)
    assert b"".join(framer.feed(bytes([byte])) for byte in b"".join(packets)) + framer.finish() == stream


@pytest.mark.parametrize("kind", ["tm", "aos"])
@pytest.mark.parametrize("lost", [1, 3, 256])
@pytest.mark.extended
def test_a_packet_that_a_gap_cuts_is_dropped_and_never_spliced(kind, lost):
    packets = some_packets(400, apids=[7])
    frames = frames_of(packets, **{kind: True})
    for start in range(20, 40):
        result = farlink.deframe(b"".join(frames[:start] + frames[start + lost :]), **BARE, **{kind: True})
        size, ends = 92, [0, *accumulate(map(len, packets))]
        whole = [
            p
            for p, a, b in zip(packets, ends, ends[1:], strict=False)
            if b <= start * size or a >= (start + lost) * size
        ]
        if (kind, lost) != ("tm", 256):
            assert result.packets == whole and result.packet_counts.dropped == (start * size not in ends)
            assert result.missing_frames == lost
        else:  # which TM's count cannot show, so only lengths and pointers can
            assert len(set(result.packets) - set(packets)) == 0


def test_channels_are_kept_apart_repeats_are_skipped_and_one_can_be_chosen():
    ours = {channel: some_packets(30, channel, [channel]) for channel in (3, 40)}
    one, other = (frames_of(ours[each], header=AosHeader(spacecraft_id=9, virtual_channel_id=each)) for each in ours)
    mixed = b"".join(b"".join(one[n : n + 1] * 2 + other[n : n + 1]) for n in range(max(len(one), len(other))))
    assert farlink.deframe(mixed, aos=True, **BARE).packet_counts.by_apid == {3: 30, 40: 30}
    assert farlink.deframe(mixed, virtual_channel=40, aos=True, **BARE).packets == ours[40]


def test_frames_of_other_data_give_no_packets():
    noise = random.Random(1).randbytes(200_000)
    frames = [b"\x40\x05" + n.to_bytes(3) + b"\0\0" + noise[n * 93 :][:93] for n in range(2000)]
    assert farlink.deframe(b"".join(frames), aos=True, **BARE).packet_counts.count <= 1
    assert farlink.deframe(farlink.frame(noise, tm=True, **BARE)).packets == []


@pytest.mark.parametrize(
    ("content", "cause"), [(b"hello, world", "not Space Packets"), (some_packets(3)[0][:-1], "inside")]
)
def test_a_file_that_is_not_packets_is_refused(content, cause):
    with pytest.raises(farlink.InputError, match=cause):
        farlink.frame(content, "rs-conv", packets=True, header=TmHeader())


@pytest.mark.extended
def test_another_library_reads_the_packet_file(tmp_path):
    (tmp_path / "in").write_bytes(b"".join(some_packets(200)))
    link = "--code", "rs-conv", "--packets", "--aos", "--insert-zone", 2, "--channel", "awgn:ebn0_db=4"
    run_cli("frame", tmp_path / "in", "-o", tmp_path / "pass", *link, check=True)
    summary = run_cli("deframe", tmp_path / "pass", "--packets", tmp_path / "out", check=True).stdout
    rest, headers = (tmp_path / "out").read_bytes(), []
    while rest:
        headers.append(SpacePacketHeader.unpack(rest))
        rest = rest[headers[-1].packet_len :]
    assert [header.seq_count for header in headers] == list(range(200))
    assert f"APID 1200: {sum(header.apid == 1200 for header in headers)}" in summary
