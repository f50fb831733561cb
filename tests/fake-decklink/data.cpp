// Timecode and ancillary packets.
#include "newer.h"

// It counts from 10:00:00:00, as drop-frame where the rate has that. Above 30 Hz two frames share a number,
// except in the high-frame-rate timecode.
struct Timecode : Counted<IDeckLinkTimecode> {
    uint8_t parts[4];
    BMDTimecodeFlags flags = 0;

    Timecode(const Mode &mode, int64_t frame, BMDTimecodeFormat name)
    {
        bool is_odd = frame % 2;
        int base = mode.scale / 1000;
        if (base > 30) {
            base /= 2;
            frame /= 2;
        }
        if (base == 30 && mode.duration == 1001) {
            flags |= bmdTimecodeIsDropFrame;
            frame += 18 * (frame / 17982) + 2 * (std::max<int64_t>(frame % 17982 - 2, 0) / 1798);
        }
        int64_t seconds = frame / base;
        parts[0] = (10 + seconds / 3600) % 24;
        parts[1] = seconds / 60 % 60;
        parts[2] = seconds % 60;
        parts[3] = frame % base;

        if (name == bmdTimecodeRP188VITC2 || name == bmdTimecodeVITCField2)
            flags |= bmdTimecodeFieldMark;
        if (name == bmdTimecodeRP188HighFrameRate)
            parts[3] = parts[3] * 2 + is_odd;
    }
    BMDTimecodeBCD GetBCD() override
    {
        BMDTimecodeBCD digits = 0;
        for (uint8_t part : parts)
            digits = digits << 8 | part / 10 << 4 | part % 10;
        return digits;
    }
    HRESULT GetComponents(uint8_t *hours, uint8_t *minutes, uint8_t *seconds, uint8_t *frames) override
    {
        give(hours, parts[0]);
        give(minutes, parts[1]);
        give(seconds, parts[2]);
        return give(frames, parts[3]);
    }
    HRESULT GetString(const char **) override { return E_NOTIMPL; }
    BMDTimecodeFlags GetFlags() override { return flags; }
    HRESULT GetTimecodeUserBits(BMDTimecodeUserBits *bits) override { return give(bits, 0x1234abcd); }
};

struct Packet : Counted<IDeckLinkAncillaryPacket> {
    uint8_t did, sdid;
    uint32_t line;
    std::vector<uint8_t> bytes;

    Packet(uint8_t did, uint8_t sdid, uint32_t line, std::vector<uint8_t> bytes)
        : did(did), sdid(sdid), line(line), bytes(bytes)
    {
    }
    HRESULT GetBytes(BMDAncillaryPacketFormat format, const void **data, uint32_t *size) override
    {
        if (format != bmdAncillaryPacketFormatUInt8)
            return E_NOTIMPL;
        give(data, bytes.data());
        return give(size, bytes.size());
    }
    uint8_t GetDID() override { return did; }
    uint8_t GetSDID() override { return sdid; }
    uint32_t GetLineNumber() override { return line; }
    uint8_t GetDataStreamIndex() override { return 0; }
};

using PacketList = std::vector<Ref<IDeckLinkAncillaryPacket>>;

struct PacketIterator : Counted<IDeckLinkAncillaryPacketIterator> {
    PacketList packets;
    size_t next = 0;

    PacketIterator(PacketList packets) : packets(packets) {}
    HRESULT Next(IDeckLinkAncillaryPacket **packet) override
    {
        *packet = next < packets.size() ? static_cast<IDeckLinkAncillaryPacket *>(packets[next++]) : nullptr;
        return *packet && (*packet)->AddRef() ? S_OK : S_FALSE;
    }
};

struct Packets : Counted<IDeckLinkVideoFrameAncillaryPackets> {
    PacketList packets;

    HRESULT GetPacketIterator(IDeckLinkAncillaryPacketIterator **iterator) override
    {
        return give(iterator, new PacketIterator(packets));
    }
    HRESULT GetFirstPacketByID(uint8_t, uint8_t, IDeckLinkAncillaryPacket **) override { return E_NOTIMPL; }
    HRESULT AttachPacket(IDeckLinkAncillaryPacket *packet) override
    {
        bool has_spaces = driver_is_at_least(15, 3);
        if (!answers(packet, has_spaces ? newer::PACKET_15_3 : IID_IDeckLinkAncillaryPacket) ||
            (has_spaces && reinterpret_cast<newer::Packet *>(packet)->data_space() != newer::VANC))
            return E_INVALIDARG;
        packets.emplace_back(packet);
        return S_OK;
    }
    HRESULT DetachPacket(IDeckLinkAncillaryPacket *) override { return E_NOTIMPL; }
    HRESULT DetachAllPackets() override { return E_NOTIMPL; }
};

// Which timecodes a frame has is as ST 12-2 lays down.
IDeckLinkTimecode *new_timecode(const Mode &mode, int64_t frame, BMDTimecodeFormat name)
{
    bool is_second = mode.is_above_30_hz() && frame % 2;
    std::vector<BMDTimecodeFormat> names = {is_second ? bmdTimecodeRP188VITC2 : bmdTimecodeRP188VITC1};
    if (mode.is_sd())
        names = {bmdTimecodeVITC, bmdTimecodeVITCField2};
    else if (!mode.is_progressive())
        names = {bmdTimecodeRP188VITC1, bmdTimecodeRP188VITC2};
    else if (mode.is_above_30_hz() && !option("hfr_timecode").empty())
        names = {bmdTimecodeRP188HighFrameRate};

    for (BMDTimecodeFormat own : names)
        if (name == own || (name == bmdTimecodeRP188Any && !mode.is_sd()))
            return new Timecode(mode, frame, own);
    return nullptr;
}

REFIID packets_id()
{
    return driver_is_at_least(15, 3) ? newer::PACKETS_15_3 : IID_IDeckLinkVideoFrameAncillaryPackets;
}
IDeckLinkVideoFrameAncillaryPackets *new_packets() { return new Packets; }

IDeckLinkVideoFrameAncillaryPackets *new_input_packets(int64_t frame)
{
    auto *all = new Packets;
    uint8_t high = frame >> 8, low = frame;
    *all->packets.emplace_back().out() = new Packet(0x61, 0x01, 11, {0x96, 0x69, 0x0b, 0x4f, 0x43, high, low});
    *all->packets.emplace_back().out() = new Packet(0x41, 0x05, 12, {0x44, 0, 0, 0, 0, 0, 0, 0});
    return all;
}
