// The one card, and the driver's entry points.
#include "common.h"

// The card has only flags and numbers.
template <class Interface> struct Values : Counted<Interface> {
    HRESULT GetFloat(uint32_t, double *) override { return E_INVALIDARG; }
    HRESULT GetString(uint32_t, const char **) override { return E_INVALIDARG; }
};

struct Attributes : Values<IDeckLinkProfileAttributes> {
    HRESULT GetFlag(BMDDeckLinkAttributeID id, bool *value) override
    {
        return give(value, id == BMDDeckLinkSupportsInputFormatDetection);
    }
    HRESULT GetInt(BMDDeckLinkAttributeID id, int64_t *value) override
    {
        if (id == BMDDeckLinkMinimumPrerollFrames)
            return give(value, option("preroll").empty() ? 2 : atoi(option("preroll").c_str()));
        return id == BMDDeckLinkMaximumAudioChannels ? give(value, 16) : E_INVALIDARG;
    }
};

struct Status : Values<IDeckLinkStatus> {
    HRESULT GetFlag(BMDDeckLinkStatusID id, bool *value) override
    {
        return give(value, id == bmdDeckLinkStatusVideoInputSignalLocked && input_signal());
    }
    HRESULT GetInt(BMDDeckLinkStatusID id, int64_t *value) override
    {
        if (id == bmdDeckLinkStatusBusy)
            return give(value, (Claim::is_taken("input") ? bmdDeviceCaptureBusy : 0) |
                                   (Claim::is_taken("output") ? bmdDevicePlaybackBusy : 0));
        const Mode *signal = input_signal();
        return id == bmdDeckLinkStatusDetectedVideoInputMode && signal ? give(value, signal->id) : E_INVALIDARG;
    }
    HRESULT GetBytes(BMDDeckLinkStatusID, void *, uint32_t *) override { return E_INVALIDARG; }
};

struct Device : Counted<IDeckLink> {
    const std::vector<std::pair<REFIID, IUnknown *>> parts = {
        {IID_IDeckLinkInput, new_input()},
        {IID_IDeckLinkOutput, new_output()},
        {IID_IDeckLinkProfileAttributes, new Attributes},
        {IID_IDeckLinkStatus, new Status},
    };

    HRESULT QueryInterface(REFIID id, void **out) override
    {
        for (auto [own, part] : parts)
            if (same(id, own) && part->AddRef())
                return give(out, part);
        return Counted::QueryInterface(id, out);
    }
    HRESULT GetModelName(const char **name) override { return give(name, strdup("Simulated DeckLink")); }
    HRESULT GetDisplayName(const char **name) override { return GetModelName(name); }
};

struct Devices : Counted<IDeckLinkIterator> {
    bool more = option("no_card").empty();

    HRESULT Next(IDeckLink **device) override
    {
        static Device *const CARD = new Device;
        *device = std::exchange(more, false) && CARD->AddRef() ? CARD : nullptr;
        return *device ? S_OK : S_FALSE;
    }
};

struct Information : Values<IDeckLinkAPIInformation> {
    HRESULT GetFlag(BMDDeckLinkAPIInformationID, bool *) override { return E_INVALIDARG; }
    HRESULT GetInt(BMDDeckLinkAPIInformationID id, int64_t *value) override
    {
        return id == BMDDeckLinkAPIVersion ? give(value, BLACKMAGIC_DECKLINK_API_VERSION) : E_INVALIDARG;
    }
};

extern "C" {
IDeckLinkIterator *CreateDeckLinkIteratorInstance_0004() { return new Devices; }
IDeckLinkVideoFrameAncillaryPackets *CreateVideoFrameAncillaryPacketsInstance_0001() { return new_packets(); }
IDeckLinkAPIInformation *CreateDeckLinkAPIInformationInstance_0001() { return new Information; }
IDeckLinkVideoConversion *CreateVideoConversionInstance_0001() { return nullptr; }
IDeckLinkDiscovery *CreateDeckLinkDiscoveryInstance_0003() { return nullptr; }
}
