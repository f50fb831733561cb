// The card's sub-devices, and the driver's entry points.
#include "newer.h"
#include "settings.h"

// The card has only flags and numbers.
template <class Interface> struct Values : Counted<Interface> {
    HRESULT GetFloat(uint32_t, double *) override { return E_INVALIDARG; }
    HRESULT GetString(uint32_t, const char **) override { return E_INVALIDARG; }
};

// The board's profile gives all of its connectors to the first sub-device.
struct Attributes : Values<IDeckLinkProfileAttributes> {
    int index;

    Attributes(int index) : index(index) {}
    HRESULT GetFlag(BMDDeckLinkAttributeID id, bool *value) override
    {
        switch (id) {
        case BMDDeckLinkSupportsInputFormatDetection:
            return give(value, true);
        case BMDDeckLinkVANCRequires10BitYUVVideoFrames:
            return give(value, is_old_card());
        case BMDDeckLinkSupportsHDRMetadata:
        case BMDDeckLinkSupportsHighFrameRateTimecode:
        case BMDDeckLinkSupportsQuadLinkSDI:
            return give(value, !is_old_card());
        default:
            return give(value, false);
        }
    }
    HRESULT GetInt(BMDDeckLinkAttributeID id, int64_t *value) override
    {
        bool is_half = !option("half_duplex").empty();
        switch (id) {
        case BMDDeckLinkMinimumPrerollFrames:
            return give(value, least_preroll());
        case BMDDeckLinkMaximumAudioChannels:
            return give(value, MAX_CHANNELS);
        case BMDDeckLinkSubDeviceIndex:
            return give(value, index);
        case BMDDeckLinkProfileID:
            return give(value, is_half ? bmdProfileOneSubDeviceHalfDuplex : bmdProfileOneSubDeviceFullDuplex);
        case BMDDeckLinkDuplex:
            return give(value, index ? bmdDuplexInactive : is_half ? bmdDuplexHalf : bmdDuplexFull);
        default:
            return E_INVALIDARG;
        }
    }
};

struct Status : Values<IDeckLinkStatus> {
    bool is_active;

    Status(bool is_active) : is_active(is_active) {}
    HRESULT GetFlag(BMDDeckLinkStatusID id, bool *value) override
    {
        return give(value, is_active && id == bmdDeckLinkStatusVideoInputSignalLocked && input_signal());
    }
    HRESULT GetInt(BMDDeckLinkStatusID id, int64_t *value) override
    {
        if (!is_active)
            return E_FAIL;
        if (id == bmdDeckLinkStatusBusy)
            return give(value, (Claim::is_taken("input") ? bmdDeviceCaptureBusy : 0) |
                                   (Claim::is_taken("output") ? bmdDevicePlaybackBusy : 0));
        const Mode *signal = input_signal();
        return id == bmdDeckLinkStatusDetectedVideoInputMode && signal ? give(value, signal->id) : E_INVALIDARG;
    }
    HRESULT GetBytes(BMDDeckLinkStatusID, void *, uint32_t *) override { return E_INVALIDARG; }
};

// Every driver serves the oldest interfaces beside its own.
struct Device : Counted<IDeckLink> {
    std::vector<std::pair<REFIID, IUnknown *>> parts;

    Device(int index)
    {
        IUnknown *attributes = new Attributes(index), *status = new Status(index == 0);
        parts = {{IID_IDeckLinkProfileAttributes, attributes}, {IID_IDeckLinkStatus, status}};
        if (driver_is_at_least(16, 0))
            parts.insert(parts.end(), {{newer::ATTRIBUTES_16, attributes}, {newer::STATUS_16, status}});
        if (index)
            return;

        IDeckLinkInput *input = new_input();
        IDeckLinkOutput *output = new_output();
        parts.insert(parts.end(), {{IID_IDeckLinkInput, input}, {IID_IDeckLinkOutput, output}});
        if (driver_is_at_least(14, 3))
            parts.insert(parts.end(),
                         {{newer::ids().input, newer::adapt(input)}, {newer::ids().output, newer::adapt(output)}});
    }
    HRESULT QueryInterface(REFIID id, void **out) override
    {
        if (same(id, IID_IDeckLinkConfiguration) || (driver_is_at_least(16, 0) && same(id, newer::CONFIGURATION_16)))
            return give(out, share_configuration());
        for (auto [own, part] : parts)
            if (same(id, own) && part->AddRef())
                return give(out, part);
        return Counted::QueryInterface(id, out);
    }
    HRESULT GetModelName(const char **name) override { return give(name, strdup("Simulated DeckLink")); }
    HRESULT GetDisplayName(const char **name) override { return GetModelName(name); }
};

struct Devices : Counted<IDeckLinkIterator> {
    int next = 0;

    HRESULT Next(IDeckLink **device) override
    {
        static Device *const ALL[] = {new Device(0), new Device(1)};
        int count = !option("no_card").empty() ? 0 : option("inactive").empty() ? 1 : 2;
        *device = next < count ? ALL[next++] : nullptr;
        return *device && (*device)->AddRef() ? S_OK : S_FALSE;
    }
};

struct Information : Values<IDeckLinkAPIInformation> {
    HRESULT GetFlag(BMDDeckLinkAPIInformationID, bool *) override { return E_INVALIDARG; }
    HRESULT GetInt(BMDDeckLinkAPIInformationID id, int64_t *value) override
    {
        return id == BMDDeckLinkAPIVersion ? give(value, driver_version()) : E_INVALIDARG;
    }
};

extern "C" {
IDeckLinkIterator *CreateDeckLinkIteratorInstance_0004() { return new Devices; }
IDeckLinkAPIInformation *CreateDeckLinkAPIInformationInstance_0001() { return new Information; }
IDeckLinkVideoConversion *CreateVideoConversionInstance_0001() { return nullptr; }
IDeckLinkDiscovery *CreateDeckLinkDiscoveryInstance_0003() { return nullptr; }

// A driver has only its own generation of ancillary packets.
IUnknown *CreateVideoFrameAncillaryPacketsInstance_0001()
{
    return driver_is_at_least(15, 3) ? nullptr : new_packets();
}
IUnknown *CreateVideoFrameAncillaryPacketsInstance_0002()
{
    return driver_is_at_least(15, 3) ? new_packets() : nullptr;
}
}
