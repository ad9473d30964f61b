//! From cluster keys to TLS.
//!
//! Every holder of a key derives the same Ed25519 authority from it, and issues itself a
//! certificate. A connection uses one key at both ends, which the dialer names in its server name.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::time_provider::TimeProvider;
use rustls::{CipherSuite, ClientConfig, RootCertStore, ServerConfig};

use crate::ClusterKey;

/// What comes before the seed in an Ed25519 private key, as PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The keys that a node trusts. The first is in use.
pub(crate) struct Trust(Vec<Credentials>);

/// Both ends' settings under one key.
pub(super) struct Credentials {
    fingerprint: String,
    pub name: ServerName<'static>,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

/// A certificate is as good as its key, so a wrong clock must not matter.
#[derive(Debug)]
struct FixedTime;

impl Trust {
    pub fn new(keys: &[ClusterKey]) -> Result<Self, Failure> {
        keys.iter().map(Credentials::new).collect::<Result<_, _>>().map(Self)
    }

    pub fn fingerprints(&self) -> Vec<String> {
        self.0.iter().map(|credentials| credentials.fingerprint.clone()).collect()
    }

    pub(super) fn credentials(&self) -> &[Credentials] {
        &self.0
    }

    pub(super) fn named(&self, server_name: &str) -> Option<&Credentials> {
        self.0.iter().find(|credentials| credentials.name.to_str() == server_name)
    }
}

impl Credentials {
    fn new(key: &ClusterKey) -> Result<Self, Failure> {
        let fingerprint = key.fingerprint();
        let name = format!("k{fingerprint}.rumorwire");

        let seed = PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], &key.derive("authority")].concat());
        let authority_key = KeyPair::from_pkcs8_der_and_sign_algo(&seed, &PKCS_ED25519)?;
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "Rumorwire cluster");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let mut roots = RootCertStore::empty();
        roots.add(authority.self_signed(&authority_key)?.into())?;
        let roots = Arc::new(roots);

        let own_key = KeyPair::generate_for(&PKCS_ED25519)?;
        let mut own = CertificateParams::new([name.clone()])?;
        own.distinguished_name.push(DnType::CommonName, "Rumorwire node");
        let chain = vec![own.signed_by(&own_key, &Issuer::new(authority, authority_key))?.into()];
        let private_key = PrivateKeyDer::Pkcs8(own_key.serialize_der().into());

        let provider = Arc::new(provider());
        let mut client = ClientConfig::builder_with_details(provider.clone(), Arc::new(FixedTime))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), private_key.clone_key())?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
        let mut server = ServerConfig::builder_with_details(provider, Arc::new(FixedTime))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier.build()?)
            .with_single_cert(chain, private_key)?;
        // Every connection proves the key anew.
        client.resumption = rustls::client::Resumption::disabled();
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let (client, server) = (Arc::new(client), Arc::new(server));
        Ok(Self { fingerprint, name: name.try_into()?, client, server })
    }
}

fn provider() -> CryptoProvider {
    #[allow(deprecated, reason = "as fast here as aws-lc-rs, and far quicker to build")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|it| it.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}

impl TimeProvider for FixedTime {
    /// A day in 2033: rcgen's certificates are valid from 1975 to 4096.
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(2_000_000_000)))
    }
}
